"""Sandwich covariances: a fit's scores, its bread, and the meat that its sampling design gives.

The error of a linear function of β and γ is a sum over rows of ``−scores_i · t``. Finding the
*direction* t takes one solve against the bread, and the variance is then ``tᵀ Σ t``, with Σ the
`Meat`. A model with many levels keeps these sparse sums and solves on demand. Any other solves
once, and keeps matrices.

The classes' fields are stored in files; see `COVARIANCE_KINDS`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_semiparam.core.gram import GRAM_KINDS, AbsorbedGram, DenseGram, Gram, Uncached
from torch_semiparam.core.linalg import MOST_COLUMNS, many_vectors
from torch_semiparam.core.sparse import Sparse, times
from torch_semiparam.core.threads import ahead, torch_on_one_thread
from torch_semiparam.equation.absorbed import AbsorbedCurvature, SmootherMatrix
from torch_semiparam.parametric.ordered import OrderedLogit
from torch_semiparam.variance.joint import (
    FactoredCovariance,
    FullCovariance,
    JointCovariance,
    PartialCovariance,
)
from torch_semiparam.variance.sampling import Meat
from torch_semiparam.variance.scores import FitScores, IndexScores, ParametricScores

_MOST_CELLS = 1 << 23  # columns × functions that are solved for at a time
_CACHED_COLUMNS = 64  # whose directions stay in the processor's cache


@dataclass(frozen=True, eq=False)
class TwoStepMeat:
    """The meat of a fit with a first stage, whose scores follow the others: see `first_stage`.

    Attributes:
        gram: ``Q'WQ``.
        moved: M.
    """

    meat: Meat
    gram: Gram
    moved: Sparse

    @staticmethod
    def extended(gram: Gram, moved: Sparse, directions: Tensor) -> Tensor:
        """Append to each direction its part in the first stage's scores."""
        return torch.cat([directions, -gram.solve(times(moved, directions))])

    def between(self, directions: Tensor) -> Tensor:
        return self.meat.between(self.extended(self.gram, self.moved, directions))


@dataclass(frozen=True, eq=False)
class DenseCurvature:
    """The Λ of an index fit with few levels, with the methods of an `AbsorbedCurvature`.

    Attributes:
        inverse: Λ⁻¹, with zeros for the normalised and the unidentified columns.
        sums: ``(nodes, width)``: the sums of x by node. ``mass`` is the rows' weight there.
        fitted: ``(nodes, width)``: ``Ê[x | z]``.
    """

    inverse: Tensor
    sums: Tensor
    fitted: Tensor
    mass: Tensor
    unidentified: Tensor

    def solve(self, right: Tensor) -> Tensor:
        return self.inverse.T @ right

    def means(self, vectors: Tensor) -> Tensor:
        return self.fitted @ vectors

    def by_node(self, vector: Tensor) -> Tensor:
        return self.sums @ vector

    def from_nodes(self, values: Tensor) -> Tensor:
        return self.sums.T @ values


class Sandwich(Uncached, JointCovariance):
    """A covariance that solves for each function.

    Attributes:
        scores: None in a file of format 2.
        known: some ``columns`` and the ``covariance`` of their coefficients, once it is found.
    """

    scores: FitScores | None
    known: dict[str, Tensor]

    @property
    @abstractmethod
    def is_absorbed(self) -> bool:
        """Whether the levels are too many for matrices of them."""

    @abstractmethod
    def _directions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        """Return each function's t, from ``(width, q)`` and ``(K, q)``."""

    @abstractmethod
    def _between(self, directions: Tensor) -> Tensor: ...

    def of_functions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        if not len(in_gamma):
            return in_gamma.new_zeros(0, 0)
        return self._between(self.directions(in_beta, in_gamma))

    def directions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        """Return ``(scores, q)``: the t of some functions, given as for `of_functions`."""
        count, width = in_beta.shape
        size = count if width <= MOST_COLUMNS else max(1, _MOST_CELLS // 2 // width)
        parts = zip(in_beta.to_dense().split(size), in_gamma.split(size), strict=True)
        directions = [self._directions(beta.T.contiguous(), gamma.T) for beta, gamma in parts]
        return directions[0] if size >= count else torch.cat(directions, 1)

    def coefficient_directions(self, columns: Tensor) -> Tensor:
        """Return the t of the coefficients at ``columns``."""
        in_beta = self.units(columns)
        return self.directions(in_beta, in_beta.new_zeros(len(columns), self.link_size))

    def stored(self, between: Callable[[Tensor], Tensor] | None = None) -> JointCovariance:
        """Return the form to keep: this if levels are absorbed, and otherwise matrices.

        Args:
            between: stands in for the meat's.
        """
        if self.is_absorbed:
            return self
        width = len(self.unidentified)
        units = torch.eye(width + self.link_size, dtype=torch.float64)
        matrix = (between or self._between)(self.directions(units[:, :width], units[:, width:]))
        matrix = (matrix + matrix.T) / 2
        if self.varies_first:
            return PartialCovariance.of_all(matrix, self)
        free, link = slice(1, width), slice(width, None)
        blocks = matrix[free, free], matrix[link, free], matrix[link, link]
        return FullCovariance.of(*blocks, self.unidentified[1:])

    def _many_variances(self, columns: Tensor) -> Tensor:
        if "whole" in vars(self):
            return super()._many_variances(columns)

        def variances(own: Tensor) -> Tensor:
            in_gamma = torch.zeros(len(own), self.link_size, dtype=torch.float64)
            return self.of_functions(self.units(own), in_gamma).diagonal().clone()

        # The first block is wide enough to have the bread inverted, which then serves the others.
        first, others = columns.tensor_split([many_vectors(len(self.unidentified))])
        found = [variances(first)]
        with torch_on_one_thread():
            return torch.cat([*found, *ahead(variances, others.split(_CACHED_COLUMNS))])

    def _of_columns(self, columns: Tensor) -> Tensor:
        if self._is_worth_matrix(columns):
            return super()._of_columns(columns)
        known = self.known.get("columns", columns[:0])
        if not (self.known and torch.isin(columns, known).all()):
            known = torch.cat([known, columns]).unique()
            self.known.update(covariance=super()._of_columns(known), columns=known)
        places = torch.searchsorted(known, columns)
        return self.known["covariance"][places[:, None], places]


@dataclass(frozen=True, eq=False)
class IndexSandwich(Sandwich):
    """The sandwich of an index fit.

    Attributes:
        response: ``(nodes, K)``, with which ``dγ/dβ = responseᵀ S``.
        link: ``(KNOTS, K)``: the effect on γ of a residual at each knot.
    """

    curvature: AbsorbedCurvature | DenseCurvature
    meat: Meat | TwoStepMeat | None
    response: Tensor
    link: Tensor
    typical: Tensor
    known: dict[str, Tensor] = field(default_factory=dict)
    scores: IndexScores | None = None

    @property
    def is_absorbed(self) -> bool:
        return isinstance(self.curvature, AbsorbedCurvature)

    @property
    def unidentified(self) -> Tensor:  # type: ignore[override]
        return self.curvature.unidentified

    @property
    def link_size(self) -> int:
        return self.link.shape[1]

    def solve_dense(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the first ``count`` rows of Λ⁻¹, and their products with ``Ê[x | z]``.

        Those coefficients' covariance is `known` from then on.
        """
        directions = self.coefficient_directions(columns := torch.arange(count))
        self.known.update(covariance=self._between(directions), columns=columns)
        solved, less_means = directions[: -len(self.link)].T.tensor_split([len(self.typical)], 1)
        return solved, -less_means

    def rough_variance(self, in_beta: Tensor) -> Tensor:
        """Return the variance of ``in_beta · β`` to about 1%, where levels are absorbed."""
        assert isinstance(self.curvature, AbsorbedCurvature)
        solved = self.curvature.solve(in_beta[:, None], 1e-2)
        return self._between(self._extended(solved, solved.new_zeros(self.link_size, 1)))[0]

    def _directions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        if in_gamma.any():
            in_beta = in_beta + self.curvature.from_nodes(self.response @ in_gamma)
        return self._extended(self.curvature.solve(in_beta), in_gamma)

    def _extended(self, solved: Tensor, in_gamma: Tensor) -> Tensor:
        """Append to the directions in ``r x`` their parts in the other `IndexScores`."""
        return torch.cat([solved, -self.curvature.means(solved), self.link @ in_gamma])

    def _between(self, directions: Tensor) -> Tensor:
        assert self.meat is not None
        return self.meat.between(directions)


@dataclass(frozen=True, eq=False)
class ParametricSandwich(Sandwich):
    """The sandwich of a parametric fit, whose β and γ are functions of its coefficients b.

    Attributes:
        meat: of the scores of ``[X, 1]``; None for the inverse of the information.
        first: the derivative of β and γ in ``b[0]``. That of the free β in their own b is
            ``1 / scale``, and that of γ in the intercepts is 1, but for its last entry, the slope.
            None if β is b itself.
        dispersion: multiplies the inverse of the information.
    """

    hessian: Gram
    meat: Meat | TwoStepMeat | None
    first: Tensor | None
    scale: float
    dispersion: float
    typical: Tensor
    known: dict[str, Tensor] = field(default_factory=dict)
    scores: ParametricScores | OrderedLogit | None = None

    @property
    def is_absorbed(self) -> bool:
        return isinstance(self.hessian, AbsorbedGram)

    @property
    def varies_first(self) -> bool:  # type: ignore[override]
        return self.first is None

    @property
    def unidentified(self) -> Tensor:  # type: ignore[override]
        return torch.zeros_like(self.typical, dtype=torch.bool)

    @property
    def link_size(self) -> int:
        return len(self.hessian.diagonal()) - len(self.typical) + 1

    def coefficient_directions(self, columns: Tensor) -> Tensor:
        """Return the t of the coefficients at ``columns``; for a normalised one, that of its b."""
        in_beta = self.units(columns)
        in_gamma = in_beta.new_zeros(len(columns), self.link_size)
        in_gamma[:, -1] = (columns == 0).double()
        return self.directions(in_beta, in_gamma)

    def _directions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        right = torch.cat([in_beta / self.scale, in_gamma[:-1]])
        if self.first is not None:
            right[0] = self.first @ torch.cat([in_beta, in_gamma])
        return self.hessian.solve(right, 1e-8)

    def _between(self, directions: Tensor) -> Tensor:
        if self.meat is None:
            return directions.T @ self.hessian.apply(directions) * self.dispersion
        return self.meat.between(directions)


COVARIANCE_KINDS = {  # for `pack`
    **GRAM_KINDS,
    "curvature": AbsorbedCurvature,
    "smoother": SmootherMatrix,
    "meat": Meat,
    "two_step": TwoStepMeat,
    "index": IndexSandwich,
    "parametric": ParametricSandwich,
    "partial": PartialCovariance,
    # Since format 3:
    "factored": FactoredCovariance,
    "dense_gram": DenseGram,
    "dense_curvature": DenseCurvature,
    "index_scores": IndexScores,
    "parametric_scores": ParametricScores,
    "ordered_logit": OrderedLogit,
}
