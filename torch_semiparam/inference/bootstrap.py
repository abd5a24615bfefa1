"""The pairs bootstrap (Efron, 1979), by row or by cluster, each draw starting at the estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch, MemoryRows, Rows
from torch_semiparam.equation.preconditioner import Preconditioner
from torch_semiparam.equation.score import Equation, LinkEstimate
from torch_semiparam.optim.anchored import CLOSE_ENOUGH, Anchor, AnchoredUpdate
from torch_semiparam.optim.solver import Solver
from torch_semiparam.parametric.glm import fit_parametric

# Standard errors from a draw's root at which one more step is taken on trust. It leaves under a
# tenth of one, which moves the spread by 0.5%.
_LAST_STEP = 0.3
_MOST_STEPS = 100

# All coefficients on some rows, the normalised one first; None where there is no estimate.
Refit = Callable[[Rows], Tensor | None]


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
    """Rows or clusters drawn with replacement; with two ways, both independently (Owen, 2007)."""
    generator = torch.Generator().manual_seed(seed)
    ways = [torch.arange(len(rows))]
    if rows.probe.cluster is not None:
        clusters = torch.cat([b.cluster for b in rows.blocks() if b.cluster is not None]).cpu()
        ways = list(clusters.T[:2])
    sizes = [int(way.max()) + 1 for way in ways]
    while True:
        times = torch.ones(len(rows), dtype=torch.float64)
        for way, size in zip(ways, sizes, strict=True):
            times *= torch.randint(size, (size,), generator=generator).bincount(minlength=size)[way]
        times = times.to(rows.probe.y.device)
        drawn: Rows = Reweighted(rows, times)
        if isinstance(rows, MemoryRows):
            drawn = MemoryRows(replace(rows.batch, weight=rows.batch.weighted(times)))
        drawn.first_stage = rows.first_stage
        yield drawn


class _WarmUpdate(AnchoredUpdate):
    """Solves the equation of ``solved`` on other rows, beginning with its preconditioner."""

    def __init__(self, solved: AnchoredUpdate, rows: Rows) -> None:
        super().__init__(solved.equation, solved.solver, rows, solved.pilot_size, 0.0)
        assert solved.anchor is not None
        self._warm = solved.anchor.preconditioner

    def _preconditioner(self, estimate: LinkEstimate) -> Preconditioner:
        return self._warm if self.anchor is None else super()._preconditioner(estimate)

    def _revised(self, anchor: Anchor, estimate: LinkEstimate) -> None:
        return None


def semiparametric(rows: Rows, equation: Equation, coefficients: Tensor, solver: Solver) -> Refit:
    """Settle the bandwidth and the weights on ``rows`` once, as the fit did, and keep to them."""
    solved = AnchoredUpdate(equation, solver, rows, rows.count, CLOSE_ENOUGH)
    for _ in range(_MOST_STEPS):
        coefficients = solved.step(coefficients, rows, 1.0)
        if solved.converged or solved.failure:
            break

    def refit(drawn: Rows) -> Tensor | None:
        update, point = _WarmUpdate(solved, drawn), coefficients
        for _ in range(_MOST_STEPS):
            point = update.step(point, drawn, 1.0)
            if update.distance < _LAST_STEP:
                return point
            if update.failure:
                break
        return None

    return refit


def parametric(rows: Rows, family: str, centre: Tensor) -> Refit:
    start = fit_parametric(rows, family, centre, tolerance=_LAST_STEP).coefficients

    def refit(drawn: Rows) -> Tensor:
        fit = fit_parametric(drawn, family, centre, tolerance=_LAST_STEP, start=start)
        return fit.coefficients[:-1] / (fit.coefficients[0] * start[0].sign())

    return refit


def absent_levels(rows: Rows) -> Tensor:
    """Which columns are dummies that no row with any weight has."""
    counts = rows.total(lambda block: replace(block.x, values=None).rmatvec(block.row_weights()))
    counts[: rows.probe.x.dense.shape[1]] = 1
    return counts == 0
