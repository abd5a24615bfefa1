"""Help for Newton's method with fixed effects, on which it would creep or overshoot."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch, LevelSet, Rows
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.passes import Guess, RowMask, latent_index

_LEVELS_SHARE = 0.1  # of a count's first guess; much less leaves zeros no say in the first step


def balance_shares(
    rows: Rows,
    family: str,
    centre: Tensor,
    coefficients: Tensor,
    usable: RowMask | None,
) -> Tensor:
    """Return ``coefficients`` with each fixed effect of a logit or probit moved to its own optimum.

    A level's score is ``A − B``, where A is its events' pull upwards and B the other rows' pull
    downwards. If all its rows lie in the link's tails, both are exponential in the effect, and
    Newton's method creeps or overshoots. This takes one Newton step on ``log A − log B``, which is
    nearly linear there.
    """
    coefficients, dense = coefficients.clone(), len(centre)

    def pulls(levels: LevelSet, block: Batch) -> Tensor:
        latent, parts = latent_index(block.x, coefficients, centre), []
        weight = block.row_weights() * usable(block) if usable else block.row_weights()
        for outcome, share in ((1.0, block.y), (0.0, 1 - block.y)):
            _, first, second = FAMILIES[family].derivatives(
                latent, torch.full_like(latent, outcome)
            )
            # The floors are a probit's derivatives at 30, shortly before they underflow.
            first, second = first.abs().clamp(min=1e-196), second.clamp(min=3e-195)
            parts += [first * share * weight, second * share * weight]
        return _by_level(levels, block, parts)

    for levels in _effects(rows):
        up, up_slope, down, down_slope = rows.total_of_each(partial(pulls, levels))
        move = (up.log() - down.log()) / (up_slope / up + down_slope / down).clamp(min=1.0)
        _move_levels(coefficients, dense, levels, move)
    return coefficients


def balance_counts(
    rows: Rows, centre: Tensor, coefficients: Tensor, usable: RowMask | None
) -> Tensor:
    """Return ``coefficients`` with each fixed effect of a Poisson model moved to its own optimum.

    That move is ``log(Σ y / Σ μ)``. Newton's method lowers an effect by at most 1 a step, which is
    slow where the levels' means differ by orders of magnitude, as those of trade flows do.
    """
    coefficients, dense = coefficients.clone(), len(centre)

    def totals(levels: LevelSet, block: Batch) -> Tensor:
        weight = block.row_weights() * usable(block) if usable else block.row_weights()
        fit = latent_index(block.x, coefficients, centre).exp_().where(weight > 0, 0.0)
        return _by_level(levels, block, [block.y * weight, fit * weight])

    for levels in _effects(rows):
        seen, expected = rows.total_of_each(partial(totals, levels))
        _move_levels(coefficients, dense, levels, (seen / expected).log())
    return coefficients


def guess_by_levels(centre: Tensor, balanced: Tensor) -> Guess:
    """Return a guess for counts, between each row's outcome and the fit of its levels alone.

    Newton's method lowers a Poisson mean by at most a factor of e a step. Levels may differ by many
    orders of magnitude, so guesses near the mean of all would leave the least of them far to fall.
    """

    def guess(block: Batch) -> Tensor:
        of_levels = latent_index(block.x, balanced, centre).exp_()
        return torch.lerp(block.y, of_levels, _LEVELS_SHARE).clamp_(min=1e-300).log_()

    return guess


def without_emptied_levels(rows: Rows, family: str, usable: RowMask) -> RowMask:
    """Return ``usable`` less the levels in which it leaves only one outcome: they separate."""
    share, lost = FAMILIES[family].bounds == (0, 1), []

    def outcomes(levels: LevelSet, block: Batch) -> Tensor:
        sides, kept = [block.y, 1 - block.y * share], usable(block)
        return _by_level(levels, block, [*sides, *(side * kept for side in sides)])

    for levels in _effects(rows):
        before, after = (rows.total(partial(outcomes, levels)) > 0).split(2)
        if (emptied := before.all(0) & ~after.all(0)).any():
            lost.append((levels, emptied))

    def narrowed(block: Batch) -> Tensor:
        kept = usable(block)
        for levels, emptied in lost:
            kept = kept & ~emptied[levels.columns(block.x)[0]]
        return kept

    return narrowed


def _effects(rows: Rows) -> list[LevelSet]:
    """Return the sets of levels that are effects rather than slopes, the smallest first."""
    return sorted((own for own in rows.level_sets if own.effect), key=lambda own: own.size)


def _move_levels(coefficients: Tensor, dense: int, levels: LevelSet, move: Tensor) -> None:
    """Add ``move``, whose last entry is the baseline's, to the effects, in place."""
    move = move.where(move.isfinite(), 0.0)  # A level with one outcome has no optimum.
    coefficients[dense + levels.start : dense + levels.stop] += move[:-1] - move[-1]
    coefficients[-1] += move[-1]


def _by_level(levels: LevelSet, block: Batch, values: list[Tensor]) -> Tensor:
    """Sum each of ``values`` by level, with the baseline last."""
    sums, codes = block.y.new_zeros(len(values), levels.size + 1), levels.columns(block.x)[0]
    for total, own in zip(sums, values, strict=True):
        total.scatter_add_(0, codes, own)
    return sums
