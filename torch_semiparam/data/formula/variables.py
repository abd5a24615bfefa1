"""How each column of the data enters the design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal

from torch_semiparam.data.formula.factor import Factor
from torch_semiparam.data.formula.layout import Layout


@dataclass(frozen=True)
class Variable:
    """A column of the data, as marginal effects need to know it.

    Attributes:
        levels: the values that a binary or categorical one can take, the baseline first.
        columns: the positions of the design columns that depend on it.
        plain: whether it enters only as itself, in one dense column or one categorical term.
        absorbed: whether it enters only through fixed effects.
    """

    kind: Literal["continuous", "binary", "categorical"]
    levels: list[Any]
    columns: list[int]
    plain: bool
    absorbed: bool = False


def describe(
    factors: Mapping[str, Factor], layout: Layout, values: Mapping[str, list[Any]]
) -> dict[str, Variable]:
    """Describe the columns that the design depends on; ``values`` has the discrete ones'."""
    dense = [(layout.dense[j], range(i, i + 1)) for i, j in enumerate(layout.order)]
    dense = dense[: len(dense) - len(layout.residuals)]
    uses: dict[str, list[tuple[bool, range, str]]] = {
        name: [] for f in factors.values() for name in f.columns
    }
    for product, span in dense + layout.spans:
        parts = [factors[part.factor] for part in product.parts]
        for name in {name for factor in parts for name in factor.variables}:
            uses[name].append(([factor.source for factor in parts] == [name], span, product.term))
    categories = {factors[text].source: text for text in layout.levels}
    variables = {}
    for name, found in uses.items():
        if not found:
            continue
        columns = list(chain.from_iterable(span for _, span, _ in found))
        absorbed = all(term in layout.absorbed for _, _, term in found)
        # A category that only lost whole levels keeps the plain contrasts of its other ones.
        aliases = (a for a in layout.aliases if a.has_kept or name not in categories)
        aliased = not absorbed and any(name in alias.variables for alias in aliases)
        plain, levels = len(found) == 1 and found[0][0] and not aliased, values.get(name, [])
        if text := categories.get(name):
            base, present = layout.baseline(text), layout.present(text)
            order = [base, *present[present != base].tolist()]
            levels = list(map(layout.levels[text].__getitem__, order))
        if text or any(isinstance(level, str) for level in levels):
            variables[name] = Variable("categorical", levels, columns, plain, absorbed)
        else:
            kind: Any = "binary" if len(levels) == 2 else "continuous"
            variables[name] = Variable(kind, levels * (kind == "binary"), columns, plain, absorbed)
    return variables
