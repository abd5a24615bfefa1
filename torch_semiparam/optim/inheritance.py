"""Migrating a one-pass checkpoint of format 2, which kept sums and no sample, to a reservoir.

Rows are made up to match those sums: the index's distribution, the outcome's mean and variance
along it, ``E[x | z]`` and Λ. They lie on the stored link, so their root is the stored estimate.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, MemoryRows
from torch_semiparam.equation.reservoir import Reservoir, Sample
from torch_semiparam.equation.score import Equation, estimate_link
from torch_semiparam.equation.spline import Binned, fit_spline
from torch_semiparam.smoothing.table import knot_points

_ROWS, _ROWS_A_COLUMN = 1 << 15, 16  # are made up: whichever is more
_KNOTS_A_CELL = 8  # of that format's sums of x


def inherited_reservoir(state: dict[str, Any], equation: Equation) -> Reservoir:
    """Return a reservoir for the rows that a format-2 update had seen."""
    reservoir, sums, held = Reservoir(), state["sums"], state["pool"]
    if sums is not None:
        extremes = tuple(sums["extremes"])
        reservoir = Reservoir(
            [_synthetic_sample(sums, state["settled"], equation)], [], sums["rows"]
        )
        reservoir.weight, reservoir.extremes = sums["weight"], extremes
    if held:
        reservoir.add(Batch(Design(*held[:4]), *held[4:]))
    return reservoir


def _synthetic_sample(sums: dict[str, Any], coefficients: Tensor, equation: Equation) -> Sample:
    """Return rows that match the sums, with outcomes at ± one standard deviation of the link."""
    by_knot, (of_x, mass) = sums["by_knot"], sums["by_cell"][0].split([len(coefficients) - 1, 1])
    rows, total, outcome = by_knot[:3]
    binned = Binned(
        sums["location"], sums["scale"], rows, total, outcome, by_knot[3:], sums["extremes"]
    )
    spline, centre = fit_spline(binned), equation.centre
    count = min(sums["rows"], max(_ROWS, _ROWS_A_COLUMN * len(coefficients)))
    generator = torch.Generator().manual_seed(0)
    shares = (torch.randperm(count, generator=generator).to(centre) + 0.5) / count
    knot = torch.searchsorted(total.cumsum(0), shares * total.sum())
    index = binned.location + binned.scale * knot_points(centre)[knot]
    means = (of_x / mass.clamp(min=1e-300)).T[(knot + _KNOTS_A_CELL // 2) // _KNOTS_A_CELL]
    fitted, weight = spline.fit[knot], torch.full_like(index, sums["weight"] / sums["rows"])
    spread = (binned.squared_residuals(spline.fit) / rows)[knot].sqrt() / weight
    noise = torch.randn(count, len(coefficients) - 1, generator=generator).to(centre)
    target = _square_root(sums["curvature"] / sums["sampled_weight"])

    def design(curve: Tensor) -> Design:
        """Return rows whose ``mean curve · x̃ x̃'`` is Λ."""
        white = torch.linalg.solve(_square_root((noise.T * curve) @ noise / count), noise.T).T
        free = means + white @ target.T
        x = torch.cat([((index - free @ coefficients[1:]) / coefficients[0])[:, None], free], 1)
        dense, values = x[:, : len(centre)] + centre, x[:, len(centre) :]
        codes = torch.arange(values.shape[1], device=x.device).repeat(count, 1)
        return Design(dense, codes, values, values.shape[1]) if values.numel() else Design(dense)

    slope = spline.slope[knot].clamp(min=0)
    estimate = estimate_link(MemoryRows(Batch(design(slope), fitted)), equation, coefficients)
    x = design(slope * estimate.nodes.locate(index).read(estimate.weight[None])[0])
    signs = torch.arange(count).to(centre) % 2 * 2 - 1
    sample = Sample.whole(Batch(x, fitted + signs * spread, weight), 0)
    position, chance = sample.position * sums["rows"] // count, sample.chance * count / sums["rows"]
    return replace(sample, position=position, chance=chance, fitted=fitted)


def _square_root(matrix: Tensor) -> Tensor:
    """Return an R with ``R R' = matrix``, which may be singular and in any units."""
    scales = matrix.diagonal().clamp(min=1e-300).sqrt()
    values, vectors = torch.linalg.eigh(matrix / scales / scales[:, None])
    return scales[:, None] * vectors * values.clamp(min=0).sqrt()
