"""Setting the scale of a table's coefficients: by a normalised covariate, or by a known link."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch_semiparam.data.checks.normalize import WHY
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.errors import DataError
from torch_semiparam.inference.normaliser import HOPELESS, choose, favourites, judge, separation
from torch_semiparam.parametric.start import Start, family_of, find_start


class Scale(NamedTuple):
    """The start of a fit, with any normalised column first, and what to say of it."""

    start: Start
    notes: list[str]
    warnings: list[str]
    normalised: bool


def normalise(table: Dataset, wanted: Any, known_link: str | None) -> Scale:
    """Find the start, and choose the normalised covariate if ``wanted`` is None.

    ``wanted`` is the argument ``normalize``. A ``known_link`` does without one if that is False, or
    if it is None and no covariate would do.
    """
    if table.report.kind == "ordered" and table.report.first_stage:
        raise DataError("an ordered outcome cannot be combined with instruments")
    if wanted is False and not known_link:
        raise DataError(
            f"normalize=False needs a known link, since {WHY}; {_call_that_works(table)}"
        )
    if wanted is False or not table.distinct:
        if not known_link:
            lost = [f"{name!r} is {why}" for name, why in table.report.dropped_columns.items()]
            left = f" left ({'; '.join(lost[:4])})" * bool(lost)
            raise DataError(
                f"the model has no continuous covariate{left}: {WHY}. Add one, or "
                + _call_that_works(table)
            )
        return _raw(
            table,
            find_start(table.rows, known=known_link),
            wanted,
            "the model has no continuous covariate",
        )
    start = find_start(
        table.rows, favourites(table.distinct, table.plain) if wanted is None else [0], known_link
    )
    notes = []
    if wanted is None:
        column = choose(start, table.distinct, table.plain)
        if known_link and not (strength := abs(float(start.t_values[column]))) >= HOPELESS:
            why = f"no continuous covariate has a clear effect (|t| is at most {strength:.1f})"
            return _raw(table, start, wanted, why)
        table.put_first(column)
        start = start.put_first(column)
        notes.append(
            f"{table.encoding.names[0]!r} was chosen as the normalised covariate "
            f"(|t| = {abs(float(start.t_values[0])):.0f} at the start); set normalize= to "
            "choose another"
        )
    weak = table.rows.first_stage is not None and table.rows.first_stage.weak
    try:
        doubts = judge(start, table.encoding.names, table.distinct, table.plain, weak)
    except DataError as error:
        remedy = "pass normalize=False" if known_link else _call_that_works(table)
        raise DataError(f"{error}. Or {remedy}") from None
    return Scale(start, notes, doubts, True)


def _raw(table: Dataset, start: Start, wanted: Any, why: str) -> Scale:
    """Return the scale of raw coefficients, with a note of ``why`` unless they were asked for."""
    notes = [f"{why}, so none is normalised, and these are the raw coefficients"] * (wanted is None)
    return Scale(start, notes, separation(start, table.encoding.names), False)


def _call_that_works(table: Dataset) -> str:
    """Return advice with the call of the parametric fit that suits the outcome."""
    report, formula, family = table.report, table.encoding.formula, family_of(table.rows)
    if report.kind == "ordered":
        family = "ologit"
    elif family == "poisson" and report.kind != "count" and not report.exposure:
        family = "ols"
    roles = ("weights", "exposure", "strata", "freq_weights", "trials")
    options = {role: getattr(report, role) for role in roles}
    clusters = list(report.clusters)
    options["cluster"] = clusters[0] if len(clusters) == 1 else clusters
    options["positive"] = None if report.event in ("1", "True") else report.event
    named = "".join(
        f", {role}={name!r}" if formula or role == "positive" else f", {role}={role}"
        for role, name in options.items()
        if name
    )
    call = f"fit({formula!r}, data" if formula else "fit_arrays(x, y"
    return f"assume the link: {call}, method={family!r}, normalize=False{named})"
