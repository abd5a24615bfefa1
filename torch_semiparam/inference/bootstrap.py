"""The pairs bootstrap (Efron, 1979) of the coefficients, each draw starting at the estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.rows import Batch, LevelSet, MemoryRows, Rows, mapped
from torch_semiparam.equation.preconditioner import Preconditioner
from torch_semiparam.equation.score import Equation, LinkEstimate
from torch_semiparam.optim.anchored import CLOSE_ENOUGH, Anchor, AnchoredUpdate
from torch_semiparam.optim.solver import Solver
from torch_semiparam.parametric.glm import fit_parametric
from torch_semiparam.variance.first_stage import redone

# Standard errors from a draw's root at which one more step is taken on trust. It leaves under a
# tenth of one, which moves the spread by 0.5%.
_LAST_STEP = 0.3
_MOST_STEPS = 100  # to a root; from the estimate it usually takes a few

# Turns coefficients, with an intercept last, into those of the same index under new base levels.
Rebase = Callable[[Tensor], Tensor]
# Gives all coefficients on a draw's rows, or None where there is no estimate.
Refit = Callable[[Rows, Rebase | None], Tensor | None]


class Reweighted(Rows):
    """``rows``, each counted ``times`` times."""

    def __init__(self, rows: Rows, times: Tensor) -> None:
        self.rows, self.times = rows, times

    def __len__(self) -> int:
        return len(self.rows)

    def blocks(self) -> Iterator[Batch]:
        start = 0
        for block in self.rows.blocks():
            yield replace(block, weight=block.weighted(self.times[start : start + len(block)]))
            start += len(block)

    def take(self, positions: Tensor) -> Batch:
        batch = self.rows.take(positions)
        return replace(batch, weight=batch.weighted(self.times[positions]))


def resamples(rows: Rows, seed: int) -> Iterator[Rows]:
    """Yield the rows under the weights of one draw after another."""

    def whole(name: str) -> Tensor | None:
        if getattr(rows.probe, name) is None:
            return None
        return torch.cat([getattr(block, name) for block in rows.blocks()]).cpu()

    frequency = whole("frequency")
    for counts, scale in draw_counts(len(rows), whole("cluster"), frequency, seed):
        times = (counts * scale / (1 if frequency is None else frequency)).to(rows.probe.y)
        drawn: Rows = Reweighted(rows, times)
        if isinstance(rows, MemoryRows):
            drawn = MemoryRows(replace(rows.batch, weight=rows.batch.weighted(times)))
        yield drawn.like(rows)


def draw_counts(
    rows: int, cluster: Tensor | None, frequency: Tensor | None, seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield, for each draw, the observations drawn of each row, and a factor on their weights.

    Observations or clusters are drawn with replacement, and two ways independently (Owen, 2007).
    A stratum of n clusters draws ``n − 1``, which weigh ``n / (n − 1)`` (Rao and Wu, 1988).
    """
    generator, ones = torch.Generator().manual_seed(seed), torch.ones(rows, dtype=torch.float64)
    if cluster is None and frequency is not None:
        random, total = np.random.default_rng(seed), round(float(frequency.sum()))
        while True:
            yield torch.tensor(random.multinomial(total, frequency.numpy() / total)).double(), ones
    numbers = [torch.arange(rows)] if cluster is None else cluster.T[:2]
    ways = [own.unique(return_inverse=True)[1] for own in numbers]
    each = ones if frequency is None else frequency
    if cluster is not None and cluster.shape[1] == 2:  # clusters and their strata
        strata = ways[1].new_zeros(int(ways[0].max()) + 1).index_put_((ways[0],), ways[1])
        sizes, members = strata.bincount(), strata.argsort(stable=True)
        sizes_by_draw = sizes.repeat_interleave(sizes - 1)
        starts = (sizes.cumsum(0) - sizes).repeat_interleave(sizes - 1)
        scale = (sizes.double() / (sizes - 1))[ways[1]]
        while True:
            uniform = torch.rand(len(starts), generator=generator, dtype=torch.float64)
            drawn = members[starts + (uniform * sizes_by_draw).long()]
            yield each * drawn.bincount(minlength=len(strata))[ways[0]], scale
    while True:
        counts = each.clone()
        for way in ways:
            size = int(way.max()) + 1
            drawn = torch.randint(size, (size,), generator=generator)
            counts *= drawn.bincount(minlength=size)[way]
        yield counts, ones


class _WarmUpdate(AnchoredUpdate):
    """Solves the equation of ``solved`` on other rows, beginning with its preconditioner."""

    def __init__(self, solved: AnchoredUpdate, rows: Rows, same_columns: bool) -> None:
        super().__init__(solved.equation, solved.solver, rows, solved.sample_size, 0.0)
        assert solved.anchor is not None
        self._warm = solved.anchor.preconditioner if same_columns else None

    def _preconditioner(self, estimate: LinkEstimate) -> Preconditioner:
        return (self.anchor is None and self._warm) or super()._preconditioner(estimate)

    def _better_equation(self, anchor: Anchor, estimate: LinkEstimate) -> None:
        """Keep the bandwidth, kernel and weights of the whole table, as every draw must."""


def find_root(
    rows: Rows, equation: Equation, coefficients: Tensor, solver: Solver
) -> tuple[AnchoredUpdate, Tensor]:
    """Step from ``coefficients`` to the equation's root on all rows; return the update and it."""
    update = AnchoredUpdate(equation, solver, rows, rows.count, CLOSE_ENOUGH)
    for _ in range(_MOST_STEPS):
        coefficients = update.step(coefficients, rows, 1.0)
        if update.converged or update.failure:
            break
    return update, coefficients


def semiparametric(rows: Rows, equation: Equation, coefficients: Tensor, solver: Solver) -> Refit:
    """Return a `Refit` that keeps to the bandwidth and weights which the whole ``rows`` give."""
    solved, coefficients = find_root(rows, equation, coefficients, solver)

    def refit(drawn: Rows, rebase: Rebase | None) -> Tensor | None:
        update = _WarmUpdate(solved, drawn, rebase is None)
        point = coefficients if rebase is None else rebase(pad(coefficients, (0, 1)))[:-1]
        for _ in range(_MOST_STEPS):
            point = update.step(point, drawn, 1.0)
            if update.distance < _LAST_STEP:
                return point
            if update.failure:
                break
        return None

    return refit


def parametric(rows: Rows, family: str, centre: Tensor, normalised: bool) -> Refit:
    """Refit a family. Unless they are ``normalised``, the coefficients end with the intercept."""
    start = fit_parametric(rows, family, centre, tolerance=_LAST_STEP).coefficients

    def refit(drawn: Rows, rebase: Rebase | None) -> Tensor:
        point = start if rebase is None else rebase(start)
        fit = fit_parametric(drawn, family, centre, tolerance=_LAST_STEP, start=point)
        slopes, intercept = fit.coefficients[:-1], fit.coefficients[-1:]
        if normalised:
            return slopes / (slopes[0] * start[0].sign())
        return torch.cat([slopes, intercept - centre @ slopes[: len(centre)]])

    return refit


def refit_draw(refit: Refit, drawn: Rows, sets: list[LevelSet]) -> Tensor | None:
    """Return a draw's coefficients, with NaN for those of which it says nothing.

    Those are the levels that it lacks, and dense columns that are constant in it. A set of levels
    that lacks its base is measured from another level, and so is NaN throughout.
    """
    dense = drawn.probe.x.dense.shape[1]
    present, constant = _coverage(drawn, sets)
    unknown, bases = torch.cat([constant, *(own[:-1] == 0 for own in present)]), []
    for own, counts in zip(sets, present, strict=True):
        if own.effect and counts[-1] == 0:
            unknown[dense + own.start : dense + own.stop] = True
            bases.append((own, own.start + int(counts.argmax())))

    def recoded(block: Batch) -> Batch:
        assert block.x.codes is not None
        codes = block.x.codes.clone()
        for own, base in bases:
            codes[:, own.term].masked_fill_(codes[:, own.term] == base, block.x.levels)
        return replace(block, x=replace(block.x, codes=codes))

    def rebase(coefficients: Tensor) -> Tensor:
        moved = coefficients.clone()
        for own, base in bases:
            moved[dense + own.start : dense + own.stop] -= coefficients[dense + base]
            moved[-1] += coefficients[dense + base]
        return moved

    point = refit(redone(mapped(drawn, recoded) if bases else drawn), rebase if bases else None)
    if point is None:
        return None
    # An intercept is the index at the base levels and at 0, and so moves with either.
    unknown = pad(unknown, (0, len(point) - len(unknown)), value=bool(bases or constant.any()))
    return point.masked_fill(unknown, torch.nan)


def _coverage(drawn: Rows, sets: list[LevelSet]) -> tuple[list[Tensor], Tensor]:
    """Return each set's weight by level, the base last, and which dense columns are constant."""
    ends = list[Tensor]()
    present = [drawn.probe.y.new_zeros(own.size + 1) for own in sets]
    for block in drawn.blocks():
        weight = block.row_weights()
        # Most columns vary within a few rows, which spares reading them all.
        for rows in (slice(256), slice(None)):
            if not ends or torch.eq(*torch.stack(ends).aminmax(dim=0)).any():
                dense = block.x.dense[rows][weight[rows] > 0]
                ends += dense.aminmax(dim=0) if len(dense) else ()
        for own, sums in zip(sets, present, strict=True):
            sums.index_add_(0, own.local(block.x.codes[:, own.term].long()), weight)  # type: ignore[index]
    return present, torch.eq(*torch.stack(ends).aminmax(dim=0))
