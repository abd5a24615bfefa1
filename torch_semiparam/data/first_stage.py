"""The first stage of a control function (Rivers and Vuong, 1988).

Each endogenous column e is fitted by weighted least squares as ``e = w'a + q'π + c + v``, with w
the exogenous columns and q the excluded instruments, and v joins the design. By the theorem of
Frisch, Waugh and Lovell, π and its errors come from ẽ and q̃, what w and a constant leave of e and
q, so no covariance of the fixed effects is needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.gram_sums import project
from torch_semiparam.core.rows import Batch, Rows, mapped
from torch_semiparam.data.checks.normalize import FEW_VALUES
from torch_semiparam.data.checks.pipeline import Checked
from torch_semiparam.data.columns.types import counted
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.formula.instruments import not_continuous
from torch_semiparam.data.formula.terms import Part, Product
from torch_semiparam.data.report import Report
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError, listing
from torch_semiparam.variance.sampling import variance_of_sum

# The rule of thumb of Staiger and Stock (1997).
WEAK_F = 10.0
# The share of a column's sum of squares that must be its own. Looser than among the regressors,
# since fixed effects may have been taken out by iteration.
_OWN_SHARE = 1e-9
# A first stage counts as curved at this level, which makes a false alarm rare, and if the curve
# holds this share of the residual's variance: on a large table any trace would be significant.
_CURVED_LEVEL, _CURVED_SHARE = 0.001, 0.001


def add_residuals(
    rows: EditableRows, encoding: Encoding, checked: Checked, terms: list[str]
) -> tuple[Encoding, Report]:
    """Give the rows and the encoding a residual for each column of the endogenous ``terms``."""
    assert encoding.instruments is not None
    layout, report, instruments = encoding.layout, checked.report, encoding.instruments.names
    endogenous = [j for j, product in enumerate(layout.dense) if product.term in terms]
    names = [layout.dense[j].name for j in endogenous]
    for j, name in zip(endogenous, names, strict=True):
        if checked.profile.distinct[j] == 2:
            raise not_continuous(name, "binary")
        if j not in layout.order:
            why = report.dropped_columns[name]
            raise DataError(f"the endogenous regressor {name!r} is {why}; leave it out")
        if (count := checked.profile.distinct[j]) < FEW_VALUES:
            report.warnings.append(
                f"the endogenous regressor {name!r} has only {count} distinct values; a control "
                "function assumes a continuous one, so the correction is at best approximate"
            )
    residuals = [Product(f"residual({name})", (Part(f"residual({name})"),)) for name in names]
    places = list(range(len(layout.dense), len(layout.dense) + len(names)))
    layout = replace(
        layout,
        dense=layout.dense + residuals,
        order=layout.order + places,
        residuals=dict(zip(endogenous, places, strict=True)),
    )
    encoding = replace(encoding, layout=layout)

    partial = _Partialled.of(rows, encoding)
    gram = rows.total(lambda block: (left := partial(block)).T * block.row_weights() @ left)
    kept = _usable_instruments(gram, partial.squares, names, instruments, report)
    k, chosen = len(names), [len(names) + j for j in kept]
    slopes = torch.linalg.solve(gram[chosen][:, chosen], gram[chosen][:, :k])
    # What turns [ẽ, q̃] into the residuals.
    mix = gram.new_zeros(len(gram), k)
    mix[:k], mix[chosen] = torch.eye(k).to(gram), -slopes
    dof = rows.nobs - (layout.width - len(layout.order)) - len(encoding.exogenous) - len(kept) - 1
    if dof < 1:
        raise DataError(
            f"{counted(len(kept), 'instrument')} leave the first stage no rows to spare"
        )
    stage = _Stage(rows, partial, gram, mix, chosen, dof)
    facts = [stage.facts(e, name, [instruments[j] for j in kept]) for e, name in enumerate(names)]
    report.warnings.extend(warning for own in facts for warning in _weak_warnings(own))
    report.warnings.extend(w for e, name in enumerate(names) for w in stage.curvature(e, name))

    encoding = replace(encoding, first_stage=partial.coefficients(mix, encoding))

    def extend(batch: Batch) -> Batch:
        assert batch.instruments is not None
        dense = torch.cat([batch.x.dense.T, (partial(batch) @ mix).T]).T
        return replace(
            batch, x=replace(batch.x, dense=dense), instruments=batch.instruments[:, kept]
        )

    rows.map(extend)
    return encoding, replace(report, first_stage=facts)


@dataclass
class _Partialled:
    """Gives ``[ẽ, q̃]`` for some rows, of shape ``(n, k + m)``.

    Attributes:
        fits: for each of ``[e, q]``, its coefficients on w, and the constant last.
        squares: their weighted sums of squares about their means.
    """

    endogenous: list[int]
    exogenous: list[int]
    fits: Tensor
    squares: Tensor

    @classmethod
    def of(cls, rows: Rows, encoding: Encoding) -> _Partialled:
        nothing = torch.empty(0)
        self = cls(list(encoding.layout.residual_columns), encoding.exogenous, nothing, nothing)
        weight = rows.total(Batch.total_weight)
        means = rows.total(lambda block: block.row_weights() @ self.targets(block)) / weight
        centre = rows.total(lambda b: b.row_weights() @ self.regressors(b).dense) / weight
        self.squares = rows.total(lambda b: b.row_weights() @ (self.targets(b) - means).square())

        # The targets are passed as instruments, so that one cross-product of w serves them all.
        def view(block: Batch) -> Batch:
            targets = self.targets(block) - means
            return Batch(self.regressors(block), block.y, block.weight, instruments=targets)

        def centred(block: Batch) -> Tensor:
            assert block.instruments is not None
            return block.instruments.T

        self.fits = project(mapped(rows, view), centre, Batch.row_weights, centred)
        self.fits[:, -1] += means - self.fits[:, : len(centre)] @ centre
        return self

    def targets(self, block: Batch) -> Tensor:
        assert block.instruments is not None
        return torch.cat([block.x.dense.T[self.endogenous], block.instruments.T]).T

    def regressors(self, block: Batch) -> Design:
        return replace(block.x, dense=block.x.dense.T[self.exogenous].T)

    def __call__(self, block: Batch) -> Tensor:
        x = self.regressors(block)
        fitted = torch.stack([x.matvec(fit[:-1]) + fit[-1] for fit in self.fits])
        return self.targets(block) - fitted.T

    def coefficients(self, mix: Tensor, encoding: Encoding) -> list[list[float]]:
        """Return the residuals ``[ẽ, q̃] @ mix`` in the form of `Encoding.first_stage`."""
        layout, k = encoding.layout, len(self.endogenous)
        on_w = -mix.T @ self.fits
        dense = mix.new_zeros(k, len(layout.dense))
        dense[:, [layout.order[j] for j in self.exogenous]] = on_w[:, : len(self.exogenous)]
        dense[:, list(layout.residuals)] = mix[:k].T
        rest = [on_w[:, len(self.exogenous) : -1], mix[k:].T, on_w[:, -1:]]
        return torch.cat([dense, *rest], dim=1).tolist()


def _usable_instruments(
    gram: Tensor, squares: Tensor, names: list[str], instruments: list[str], report: Report
) -> list[int]:
    """Return the instruments that are not collinear with the regressors or earlier ones."""
    k, left, kept = len(names), gram.clone(), []
    for j in range(k, len(gram)):
        if left[j, j] > _OWN_SHARE * squares[j] > 0:
            left -= torch.outer(left[j], left[j]) / left[j, j]
            kept.append(j - k)
    lost = [name for j, name in enumerate(instruments) if j not in kept]
    why = "constant, or collinear with the regressors, the fixed effects or other instruments"
    if len(kept) < k:
        raise DataError(
            f"there {'is' if k == 1 else 'are'} {counted(k, 'endogenous column')} "
            f"({listing(names)}) but {counted(len(kept), 'usable instrument')}; each needs an "
            "instrument of its own"
            + (f", and {listing(lost)} adds nothing, being {why}" * bool(lost))
        )
    if lost:
        report.warnings.append(
            f"dropped {counted(len(lost), 'instrument')} ({listing(lost)}): {why}"
        )
    for j, name in enumerate(names):
        if left[j, j] <= _OWN_SHARE * squares[j]:
            raise DataError(
                f"the first stage fits {name!r} exactly, so it leaves no residual to control for; "
                "an instrument must not be the regressor under another name"
            )
        left -= torch.outer(left[j], left[j]) / left[j, j]
    return kept


@dataclass(frozen=True)
class _Stage:
    """The fitted first stage.

    Attributes:
        gram: the weighted cross-products of ``[ẽ, q̃]``.
        mix: ``[ẽ, q̃] @ mix`` are the residuals.
        chosen: the columns of ``[ẽ, q̃]`` that are instruments in use.
        dof: the residual degrees of freedom.
    """

    rows: Rows
    partial: _Partialled
    gram: Tensor
    mix: Tensor
    chosen: list[int]
    dof: int

    def facts(self, e: int, name: str, instruments: list[str]) -> dict[str, Any]:
        """Return endogenous column ``e``'s entry of `Report.first_stage`."""
        slopes, m = -self.mix[self.chosen, e], len(self.chosen)
        inner = self.gram[self.chosen][:, self.chosen]
        bread = torch.linalg.inv(inner)
        covariance = bread @ self._meat(e) @ bread
        errors = covariance.diagonal().clamp(min=0).sqrt()
        scaled = covariance / torch.outer(errors, errors)
        robust = None
        if errors.all() and torch.linalg.eigvalsh(scaled)[0] > _OWN_SHARE:
            robust = float(slopes / errors @ torch.linalg.solve(scaled, slopes / errors)) / m
        return {
            "endogenous": name,
            "residual": f"residual({name})",
            "instruments": instruments,
            "coefficients": slopes.tolist(),
            "std_errors": errors.tolist(),
            "f": self._f(pad(slopes.new_ones(1), (e, self.mix.shape[1] - e - 1))) / m,
            "robust_f": robust,
            "conditional_f": self._conditional(e),
            "degrees_of_freedom": [m, self.dof],
        }

    def curvature(self, e: int, name: str) -> list[str]:
        """Return a warning if powers of the fitted values explain the residual (Ramsey, 1969).

        The powers are those of the instruments' part, and of the whole fit unless its levels are
        so many that it holds each row's own noise. The test is robust, and errs on the safe side.
        """
        rows, whole = self.rows, self.rows.probe.x.levels**2 <= self.rows.count

        def parts(block: Batch) -> Tensor:
            left = self.partial(block)
            residual = left @ self.mix[:, e]
            fits = [left[:, e] - residual, self.partial.targets(block)[:, e] - residual]
            return torch.stack([residual, *fits[: 1 + whole]], 1)

        probed = rows.group.concatenate(parts(rows.probe))[:, 1:]
        centre, scale = probed.mean(0), probed.std(0).clamp(min=1e-150)

        def columns(block: Batch) -> Tensor:
            """Return the residual, 1, the fits, and last their bounded squares and cubes."""
            own = parts(block)
            fits = (own[:, 1:] - centre) / scale
            bounded = (fits / 3).tanh()
            return torch.cat([pad(own[:, :1], (0, 1), value=1.0), fits, bounded**2, bounded**3], 1)

        gram = rows.total(lambda block: (own := columns(block)).T * block.row_weights() @ own)
        lines = 2 + len(centre)
        # An orthonormal basis of what the powers add to the constant and the linear fits.
        on_lines = torch.linalg.pinv(gram[1:lines, 1:lines], 1e-10, True) @ gram[1:lines, lines:]
        basis = torch.cat([-on_lines, torch.eye(len(gram) - lines).to(gram)])
        sizes, axes = torch.linalg.eigh(basis.T @ gram[1:, 1:] @ basis)
        basis = basis @ (axes * sizes.rsqrt())[:, sizes > 1e-6 * gram[1, 1]]
        score = gram[0, 1:] @ basis
        if not (share := float(score @ score / gram[0, 0])) > _CURVED_SHARE:
            return []

        def scores(block: Batch) -> Tensor:
            own = columns(block)
            return own[:, 1:] @ basis * block.weighted(own[:, 0])[:, None]

        statistic = score @ torch.linalg.pinv(variance_of_sum(rows, scores), hermitian=True) @ score
        if not scipy.special.chdtrc(len(score), float(statistic)) < _CURVED_LEVEL:
            return []
        return [
            f"the first stage of {name!r} is curved: powers of its fitted values explain "
            f"{share:.1%} of what it leaves, so its residual is no valid control and the estimates "
            "may be biased; add squares or splines of the instruments, or of the covariates"
        ]

    def _f(self, combination: Tensor) -> float:
        """Return m times the classical F for a combination of the ẽ, with m instruments."""
        k, residual = len(combination), self.mix @ combination
        left = residual @ self.gram @ residual
        return float((combination @ self.gram[:k, :k] @ combination - left) / left * self.dof)

    def _conditional(self, e: int) -> float:
        """Return the F of Sanderson and Windmeijer (2016): of ẽ less its 2SLS fit on the others."""
        k = self.mix.shape[1]
        explained = self.gram[:k, :k] - self.mix.T @ self.gram @ self.mix
        others, combination = [j for j in range(k) if j != e], self.gram.new_ones(k)
        inverse = torch.linalg.pinv(explained[others][:, others], hermitian=True)
        combination[others] = -inverse @ explained[others, e]
        return self._f(combination) / (len(self.chosen) - k + 1)

    def _meat(self, e: int) -> Tensor:
        """Return ``Σ s s'`` of ``s = weight · q̃ v``, by row (HC1) or by cluster."""

        def scores(block: Batch) -> Tensor:
            left = self.partial(block)
            return left[:, self.chosen] * block.weighted(left @ self.mix[:, e])[:, None]

        rows, m = self.rows, len(self.chosen)
        meat = variance_of_sum(rows, scores)
        if rows.probe.cluster is None:
            return meat * rows.nobs / self.dof
        # Fixed effects are not counted, as they are mostly nested in the clusters.
        return meat * (rows.nobs - 1) / (rows.nobs - len(self.partial.exogenous) - m - 1)


def least_f(facts: dict[str, Any]) -> float:
    """Return the smaller of the robust and the conditional F, which judges the instruments."""
    return min(facts[key] for key in ("robust_f", "conditional_f") if facts[key] is not None)


def _weak_warnings(facts: dict[str, Any]) -> list[str]:
    if (least := least_f(facts)) >= WEAK_F:
        return []
    return [
        f"the instruments are weak for {facts['endogenous']!r}: the first-stage F is {least:.1f}, "
        f"below {WEAK_F:g}, so the estimates may be biased and their intervals too narrow"
    ]
