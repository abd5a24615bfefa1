"""The functions that a formula may call: formulaic's, and those that are defined here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from operator import add, neg, xor
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from torch_semiparam.data.columns.kinds import as_dates
from torch_semiparam.data.columns.levels import Codebook, Coded, Levels
from torch_semiparam.data.columns.types import is_number, numbers, scalar, typed
from torch_semiparam.errors import DataError

# The labels of some units, and for each the sum and the count of its finite values.
Tally = tuple[pd.Index, np.ndarray]

_BEFORE_EXTRAPOLATION = 6  # arguments of formulaic's bs, after x
_TANGENT = 1e-7  # the share of a spline's range over which its slope at a bound is measured


@dataclass(frozen=True)
class Labels:
    """The values of a categorical factor. ``declared`` says that ``C(...)`` asked for it."""

    values: pd.Series
    declared: bool = False
    base: Any = None
    levels: list[Any] | None = None

    @cached_property
    def coded(self) -> Coded:
        return Coded.of(self.values)


def categories(data: Any, contrasts: Any = None, *, levels: Any = None, **other: Any) -> Labels:
    """Implement ``C(g)``: declare a column categorical, with an optional baseline and order."""
    from formulaic.transforms.contrasts import TreatmentContrasts
    from formulaic.utils.sentinels import UNSET

    if contrasts is None or contrasts is TreatmentContrasts:
        contrasts = TreatmentContrasts()
    if other or np.isscalar(contrasts):
        raise DataError("C takes the baseline as in C(g, Treatment('b')), and an order as levels=")
    if type(contrasts) is not TreatmentContrasts:
        raise DataError(
            "only treatment contrasts are supported, since categories are kept as codes; write "
            "C(g), or C(g, contr.treatment(base=...)) to choose the baseline"
        )
    return Labels(
        typed(pd.Series(data, copy=False)),
        declared=True,
        base=None if contrasts.base is UNSET else scalar(contrasts.base),
        levels=None if levels is None else list(dict.fromkeys(map(scalar, levels))),
    )


def days(values: pd.Series) -> pd.Series:
    """Convert a date to the days since 1970-01-01, or a duration to days."""
    if values.dtype.kind != "m":
        if (dates := as_dates(values)) is None:
            raise DataError(
                "days() takes dates or durations; convert text with pd.to_datetime, and write a "
                "spreadsheet's serial dates without it, as they are days already"
            )
        values = dates.dt.tz_localize(None) - pd.Timestamp(0, unit="s").as_unit("s")
    return values / pd.Timedelta(days=1).as_unit("s")


def unit_mean(values: Any, units: pd.Series, *, _state: dict[str, Any]) -> np.ndarray:
    """Average ``values`` over the rows of each row's unit, as in Mundlak (1978).

    A unit of the fit keeps the mean that it had there; a new one gets that of the rows at hand.
    While ``_state`` has ``"tallies"``, the rows are only added to them, for `settle_means`.
    """
    column = typed(pd.Series(values, copy=False))
    if not is_number(column):
        raise DataError("unit_mean takes numbers; for a category, write unit_mean(g == 'a', id)")
    values, coded = numbers(column).astype(np.float64), Coded.of(units)
    known = np.isfinite(values) & (coded.codes >= 0)
    codes, size = coded.codes[known], len(coded.labels)
    sums = np.stack([np.bincount(codes, v, size) for v in (values[known], None)])
    if "tallies" in _state:
        _state["tallies"].append((coded.labels, sums))
        return values
    if not _state:
        settle_means(_state, [(coded.labels, sums)])
    place = known_units(_state).positions(coded.labels)
    means = np.where(place >= 0, np.append(_state["means"], np.nan)[place], sums[0] / sums[1])
    return np.append(means, np.nan)[coded.codes]


unit_mean.__is_stateful_transform__ = True  # type: ignore[attr-defined]


def basis_spline(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
    """Implement ``bs``: formulaic's B-splines, each continued along its tangent past the bounds.

    A cubic that is extended soon runs wild. An ``extrapolation=`` of the user's own is obeyed.
    """
    from formulaic.transforms import TRANSFORMS

    evaluate = partial(TRANSFORMS["bs"], _state=_state)
    if "extrapolation" in options or len(args) > _BEFORE_EXTRAPOLATION:
        return evaluate(x, *args, **options)
    options["extrapolation"] = "clip"
    columns, x = evaluate(x, *args, **options), np.asarray(x, dtype=np.float64)
    low, high = _state["lower_bound"], _state["upper_bound"]
    for bound, inward in ((low, high - low), (high, low - high)):
        if (beyond := (x - bound) * inward < 0).any():
            near = evaluate(bound + inward * _TANGENT * np.array([1, 2]), *args, **options)
            for name, column in columns.items():
                slope = (near[name][1] - near[name][0]) / (inward * _TANGENT)
                column[beyond] += slope * (x[beyond] - bound)
    return columns


basis_spline.__is_stateful_transform__ = True  # type: ignore[attr-defined]


def pool(tallies: Sequence[Tally]) -> Tally:
    """Add up tallies, unit by unit."""
    book = Codebook()
    places = [book.number(Coded(np.arange(len(labels)), labels)) for labels, _ in tallies]
    sums = np.zeros((2, len(book.labels)))
    for place, (_, part) in zip(places, tallies, strict=True):
        sums[:, place] += part
    return book.labels, sums


def settle_means(state: dict[str, Any], tallies: Sequence[Tally]) -> None:
    """Replace the ``state`` of a `unit_mean` by the means of these tallies."""
    labels, sums = pool(tallies)
    used = sums[1] > 0
    state.clear()
    state.update(units=Levels.of(labels[used]), means=sums[0, used] / sums[1, used])


def known_units(state: dict[str, Any]) -> Levels:
    if not isinstance(state["units"], Levels):  # as loaded from a file
        state["units"] = Levels(state["units"])
    return state["units"]


@cache
def transforms() -> dict[str, Any]:
    """Return the functions by name. formulaic is slow to import, and plain columns need none."""
    from formulaic.transforms import TRANSFORMS

    own: dict[str, Any] = {
        "C": categories,
        "days": days,
        "unit_mean": unit_mean,
        "bs": basis_spline,
    }
    own["exp10"] = lambda x: 10.0**x  # formulaic's gives x**10.
    # What `legacy` translates to.
    python = SimpleNamespace(plus=add, xor=xor, negative=neg, str=str)
    return {**TRANSFORMS, **own, "_python": python, "_tenth_power": TRANSFORMS["exp10"]}
