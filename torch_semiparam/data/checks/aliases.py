"""Recording which combinations of columns the rows of a fit could not tell apart."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import pad

from torch_semiparam.core.rows import Batch, Rows, mapped, outcome_range
from torch_semiparam.data.checks.profile import ColumnProfile
from torch_semiparam.data.formula.layout import Alias, Layout
from torch_semiparam.parametric.glm import fit_parametric


def is_one_basis(layout: Layout, columns: list[int]) -> bool:
    """Return whether these are all the columns of a spline, whose sum is a constant."""
    if len(columns) < 2 or max(columns) >= len(layout.order):
        return False
    terms = {layout.dense[layout.order[column]].term for column in columns}
    return len(terms) == 1 and len(columns) == sum(p.term in terms for p in layout.dense)


def find_aliases(
    rows: Rows,
    layout: Layout,
    seen: ColumnProfile,
    dependent: dict[int, list[int]],
    terms: dict[str, np.ndarray],
) -> list[Alias]:
    """Return an `Alias` for each of ``terms``, which gives the redundant columns of each.

    One random combination of a term's columns stands for them all. If the term shares a variable
    with one of its sources, that combination is regressed on the columns that are kept.

    Args:
        dependent: as `find_collinear` returns it: each redundant column's sources.
    """
    dense, aliases = len(layout.order), []
    spans = [(layout.dense[j], range(i, i + 1)) for i, j in enumerate(layout.order)] + layout.spans
    inputs = [
        {n for q in p.parts for n in layout.inputs.get(q.factor, [q.factor])} for p, _ in spans
    ]
    owner = np.repeat(np.arange(len(spans)), [len(span) for _, span in spans])
    for term, columns in terms.items():
        sources = np.unique(np.array([j for own in columns.tolist() for j in dependent[own]], int))
        variables = set().union(*(inputs[j] for j in np.unique(owner[columns])))
        shared = [j for j in np.unique(owner[sources]) if inputs[j] & variables]
        if len(columns) < len(spans[owner[columns[0]]][1]) and term not in layout.absorbed:
            # If a coarser category kept its columns at this one's cost, it is unidentified too.
            for j in np.unique(owner[sources[sources >= dense]]):
                span = spans[j][1]
                is_coarser = len(span) < len(spans[owner[columns[0]]][1]) and j not in shared
                if is_coarser and np.isin(span, sources).all():
                    marks = {k - dense: 1.0 + k - span.start for k in span}
                    aliases.append(Alias(sorted(inputs[j]), {}, marks, True))
        if is_one_basis(layout, [*columns[:1], *sources]) or (shared and term in layout.absorbed):
            continue
        weights = np.zeros(layout.width)
        weights[columns] = np.random.default_rng(0).uniform(1, 2, len(columns))
        if shared:
            weights, fitted = _regressed(rows, weights, list(dependent), seen.centre[layout.order])
            for j in shared:
                # One column stands for a whole set of effects among the sources.
                own = sources[owner[sources] == j] if spans[j][0].slope else np.array(spans[j][1])
                weights[own] -= fitted[own]
        own = {j: float(weights[j]) for j in np.flatnonzero(weights).tolist()}
        on_dense = {layout.order[j]: weight for j, weight in own.items() if j < dense}
        on_dummies = {j - dense: weight for j, weight in own.items() if j >= dense}
        aliases.append(Alias(sorted(variables), on_dense, on_dummies, bool(shared)))
    return aliases


def _regressed(
    rows: Rows, weights: np.ndarray, redundant: list[int], centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Scale ``X @ weights`` to at most 1, and regress it on the columns that are not redundant."""
    dense, levels = len(centre), rows.probe.x.levels
    kept = torch.ones(len(weights), dtype=torch.bool)
    kept[redundant] = False
    recoded = torch.arange(levels + 1).where(pad(kept[dense:], (0, 1)), levels)

    def view(block: Batch) -> Batch:
        x, y = block.x, block.x.matvec(torch.from_numpy(weights).to(block.y))
        codes = None if x.codes is None else recoded[x.codes.T].T
        return Batch(replace(x, dense=x.dense * kept[:dense].to(y), codes=codes), y)

    own, middle = mapped(rows, view), torch.from_numpy(centre) * kept[:dense]
    fit = fit_parametric(own, "ols", middle.to(own.probe.y), tolerance=0.0)
    size = max(map(abs, outcome_range(own))) or 1.0
    return weights / size, (fit.coefficients[:-1].cpu() * kept).numpy() / size
