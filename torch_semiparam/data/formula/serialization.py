"""Factors and layouts as plain JSON, and back without running anything."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_semiparam.data.columns.kinds import ColumnKind
from torch_semiparam.data.columns.levels import Levels
from torch_semiparam.data.formula.factor import Factor, is_constant
from torch_semiparam.data.formula.layout import Alias, Layout
from torch_semiparam.data.formula.legacy import GIVEN
from torch_semiparam.data.formula.rowwise import not_rowwise
from torch_semiparam.data.formula.syntax import STORABLE_TRANSFORMS
from torch_semiparam.data.formula.terms import MAX_COLUMNS, MAX_LEVELS, Part, Product
from torch_semiparam.errors import DataError


def require_storable(factor: Factor) -> None:
    if not factor.rowwise:
        raise not_rowwise(factor, "in a stored model")
    if factor.unstorable is not None:
        raise DataError(
            f"{factor.text!r} cannot be part of a stored model, because loading must not run "
            f"code and {factor.unstorable!r} is not on the list of transforms (arithmetic, "
            f"comparisons, {', '.join(sorted(STORABLE_TRANSFORMS))}, Q and NumPy's elementwise "
            "functions); compute it as a column of the data instead"
        )


def dump_factor(factor: Factor) -> dict[str, Any]:
    return {
        "text": factor.text,
        "lookup": factor.lookup,
        "columns": factor.columns,
        "rowwise": factor.rowwise,
        "expression": factor.expression,
        "state": _dump(factor.state),
        "constants": {k: _dump(v) for k, v in factor.context.items() if is_constant(v)},
        "needs": [name for name, value in factor.context.items() if not is_constant(value)],
    }


def load_factor(
    entry: Mapping[str, Any], trusted: bool, context: Mapping[str, Any] | None
) -> Factor:
    """Rebuild a factor; unless ``trusted``, refuse one that could run arbitrary code."""
    names = {name: _load(value) for name, value in entry["constants"].items()}
    for name in entry["needs"]:
        given = name.removeprefix(GIVEN)
        if not trusted or given not in (context or {}):
            raise DataError(
                f"the stored term {entry['text']!r} needs {given!r}, which is not stored with it; "
                "only a trusted model that is given it again can be loaded"
            )
        names[name] = (context or {})[given]
    # Building a factor parses and compiles its text, but evaluates none of it.
    columns, expression = list(entry["columns"]), entry.get("expression")
    factor = Factor(entry["text"], bool(entry["lookup"]), columns, names, expression)
    factor.state, factor.rowwise = _load(entry["state"]), bool(entry["rowwise"])
    if not trusted:
        require_storable(factor)
    return factor


def dump_kind(kind: ColumnKind) -> dict[str, Any]:
    return {name: _dump(value) for name, value in vars(kind).items()}


def load_kind(entry: Mapping[str, Any]) -> ColumnKind:
    return ColumnKind(
        **{f.name: _load(entry[f.name]) for f in fields(ColumnKind) if f.name in entry}
    )


def dump_layout(layout: Layout) -> dict[str, Any]:
    """Convert a layout to plain JSON."""

    def products(found: list[Product]) -> list[Any]:
        return [[p.term, [[q.factor, q.suffix, q.reduced] for q in p.parts]] for p in found]

    return {
        "dense": products(layout.dense),
        "order": layout.order,
        "coded": products(layout.coded),
        # Pairs rather than objects, whose order a JSON writer may change.
        "levels": [[factor, _dump(labels)] for factor, labels in layout.levels.items()],
        "bases": layout.bases,
        "empty": [[list(factors), cells] for factors, cells in layout.empty.items()],
        "omitted": [list(pair) for pair in layout.omitted.items()],
        "excluded": [list(pair) for pair in layout.excluded.items()],
        "observed": [[list(factors), keys.tolist()] for factors, keys in layout.observed.items()],
        "after_bar": list(layout.after_bar),
        "absorbed": list(layout.absorbed),
        "residuals": [list(pair) for pair in layout.residuals.items()],
        "groups": [
            [list(map(list, pair)), [own.tolist() for own in groups]]
            for pair, groups in layout.groups.items()
        ],
        "group_slopes": list(layout.group_slopes),
        "centring": [list(pair) for pair in layout.centring.items()],
        "aliases": [_dump(vars(alias)) for alias in layout.aliases],
    }


def load_layout(entry: Mapping[str, Any]) -> Layout:
    """Rebuild a layout of any stored format."""

    def products(found: list[Any]) -> list[Product]:
        return [Product(term, tuple(Part(*part) for part in parts)) for term, parts in found]

    layout = Layout(
        products(entry["dense"]),
        list(entry["order"]),
        products(entry["coded"]),
        {factor: Levels(_load(labels)) for factor, labels in entry["levels"]},
        dict(entry["bases"]),
        {tuple(factors): list(cells) for factors, cells in entry["empty"]},
        dict(entry.get("omitted", ())),
        dict(entry["excluded"]),
        {tuple(f): pd.Index(keys, dtype=np.int64) for f, keys in entry.get("observed", ())},
        tuple(entry.get("after_bar", ())),
        tuple(entry.get("absorbed", ())),
        dict(entry.get("residuals", ())),
        {
            (tuple(first), tuple(second)): tuple(map(torch.tensor, groups))
            for (first, second), groups in entry.get("groups", ())
        },
        tuple(entry.get("group_slopes", ())),
        dict(entry.get("centring", ())),
        [Alias(**_load(alias)) for alias in entry.get("aliases", ())],
    )
    sets = [*layout.empty, *(product.categories for product in layout.coded)]
    if max(map(layout.size, sets), default=0) > MAX_LEVELS or (
        sum(layout.numeric_widths().values()) > MAX_COLUMNS
    ):
        raise ValueError("more columns than any fit can have")
    if dropped := set(entry.get("dropped", ())):  # Format 1 names the dummies that it leaves out.
        dummies = list(enumerate(layout.names))[len(layout.order) :]
        layout, _ = layout.without([column for column, name in dummies if name in dropped])
    return layout


def _plain(items: list[Any] | tuple[Any, ...]) -> bool:
    """Return whether JSON holds ``items`` as they are, quickly for millions of labels."""
    types = set(map(type, items))
    return types <= {str, int, bool} or (types == {float} and math.isfinite(sum(items)))


def _dump(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"array": _dump(value.tolist())}
    if isinstance(value, np.generic):
        return _dump(value.item())
    if isinstance(value, dict):
        return {"pairs": [[_dump(key), _dump(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return list(value) if _plain(value) else [_dump(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise DataError(f"a transform's state holds a {type(value).__name__}, which cannot be stored")


def _load(value: Any) -> Any:
    if isinstance(value, list):
        return list(value) if _plain(value) else [_load(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(_load(value["array"]))
    if "float" in value:
        return float(value["float"])
    return {key: _load(item) for key, item in value["pairs"]}
