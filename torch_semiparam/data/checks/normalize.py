"""Which columns can have their coefficient fixed at 1."""

from __future__ import annotations

from collections.abc import Mapping

from torch_semiparam.data.checks.profile import ColumnProfile
from torch_semiparam.data.columns.headers import Headers
from torch_semiparam.data.columns.types import unknown_column
from torch_semiparam.data.formula.factor import Factor
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.terms import Product
from torch_semiparam.errors import DataError, listing

FEW_VALUES = 10
WHY = (
    "the coefficients are identified only relative to a continuous covariate when the link is "
    "unknown"
)
_NO_CONTINUOUS = (
    "the model has no continuous covariate, so add one, or use a known link with normalize=False"
)


def find_normalized(wanted: str, layout: Layout, factors: Mapping[str, Factor]) -> int:
    """Return the dense column named ``wanted``, or the only one in which that variable appears."""
    names = [product.name for product in layout.dense]
    if not isinstance(wanted, str) and str(wanted) not in names:
        raise DataError(f"normalize must be the name of a covariate, but is {wanted!r}")
    wanted = str(wanted)

    def uses(product: Product) -> bool:
        parts = [factors[part.factor] for part in product.parts]
        return any(wanted in f.columns or _squeeze(f.text) == _squeeze(wanted) for f in parts)

    matches = (
        [j for j, name in enumerate(names) if name == wanted]
        or [j for j, name in enumerate(names) if _squeeze(name) == _squeeze(wanted)]
        or [j for j, product in enumerate(layout.dense) if uses(product)]
        or [j for j, name in enumerate(names) if _loosely(name) == _loosely(wanted)]
        or [
            j
            for j, product in enumerate(layout.dense)
            if any(wanted in Headers(factors[part.factor].columns) for part in product.parts)
        ]
    )
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise DataError(
            f"normalize={wanted!r} appears in several columns; choose one of "
            f"{listing(names[j] for j in matches)}"
        )
    if any(uses(p) or wanted.startswith((p.term + "[", p.name + "[")) for p in layout.coded):
        raise DataError(
            f"normalize={wanted!r} is categorical or enters only through dummies, but {WHY}; "
            + (f"choose a continuous one among {listing(names)}" if names else _NO_CONTINUOUS)
        )
    raise DataError(f"normalize={wanted!r}: {unknown_column(wanted, names, 'the model')}")


def require_continuous(layout: Layout, seen: ColumnProfile, normalized: int | None) -> None:
    """Raise DataError if the column that the user chose to normalise has at most two values."""
    if normalized is not None and seen.distinct[normalized] <= 2:
        what = "constant" if seen.distinct[normalized] == 1 else "a dummy, with only two values"
        best, remedy = _most_varied(layout, seen), _NO_CONTINUOUS
        if best is not None and seen.distinct[best] > 2:
            remedy = f"normalise one such as {layout.dense[best].name!r}"
        name = layout.dense[normalized].name
        raise DataError(f"the normalised column {name!r} is {what}, but {WHY}; {remedy}")


def advise(layout: Layout, seen: ColumnProfile, column: int) -> list[str]:
    """Return a warning if the normalised column has few distinct values."""
    best = _most_varied(layout, seen)
    assert best is not None
    if seen.distinct[column] >= FEW_VALUES:
        return []
    remedy = (
        f"normalise {layout.dense[best].name!r}, which has more"
        if seen.distinct[best] > seen.distinct[column]
        else "no covariate has more, so add a continuous one"
    )
    return [
        f"{layout.dense[column].name!r} has only {seen.distinct[column]} distinct values, which "
        f"identifies the other coefficients poorly; {remedy}"
    ]


def _most_varied(layout: Layout, seen: ColumnProfile) -> int | None:
    count = len(layout.own_dense)
    own = (column for column in layout.order if column < count)
    return max(own, key=seen.distinct.__getitem__, default=None)


def _loosely(name: str) -> str:
    return _squeeze(name).casefold().replace("^", "**")


def _squeeze(name: str) -> str:
    return "".join(name.split()).replace("`", "").replace('"', "'")
