"""The table of one fit."""

from __future__ import annotations

import math

import pandas as pd

from torch_semiparam.data.columns.types import counted
from torch_semiparam.errors import listing
from torch_semiparam.inference.goodness import binary_measures, general_measures
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.table import Table, number


def summarise(fit: Fitted, estimates: pd.DataFrame, alpha: float, max_levels: int | None) -> Table:
    """``estimates`` has the columns coef, std_error, z, pvalue, lower and upper."""
    record = fit.record
    header = ["", "coef", "std. err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    values, folded = estimates.to_numpy().tolist(), folded_terms(fit, max_levels)
    hidden = {column for columns in folded.values() for column in columns}
    rows = [[record.names[0], number(values[0][0]), "fixed", "", "", "", ""]]
    for column, (coef, error, z, p, *ends) in enumerate(values):
        if column and column not in hidden:
            tested = ["", ""] if math.isnan(z) else [f"{z:.2f}", _pvalue(p)]
            rows.append([record.names[column], number(coef), number(error), *tested])
            rows[-1] += map(number, ends)
    if record.variance is None:
        header, rows = header[:2], [row[:2] for row in rows]
    rows += [[term, f"{len(columns):,} levels, not shown"] for term, columns in folded.items()]
    records = [[name, *row] for name, row in zip(record.names, values, strict=True)]
    return Table(
        f"Monotone index model, {method_name(fit)}",
        header,
        [rows],
        [["term", *estimates.columns], *records],
        [f"NOT CONVERGED: {failure(fit)}"] if record.failure else [],
        _facts(fit),
        [(label, number(value)) for label, value in measures(fit).items()],
        _notes(fit),
    )


def folded_terms(fit: Fitted, max_levels: int | None) -> dict[str, list[int]]:
    """The categorical terms that have more dummies than ``max_levels``."""
    dense = len(fit.layout.order)
    return {
        term: columns
        for term, columns in fit.terms.items()
        if max_levels is not None and len(columns) > max_levels and columns[0] >= dense
    }


def method_name(fit: Fitted) -> str:
    method = fit.record.method
    name = method.capitalize() if method in ("logit", "probit") else method.upper()
    return f"efficient {name}" if fit.record.efficient else name


def failure(fit: Fitted) -> str:
    return f"the run {fit.record.failure}. Its numbers are not estimates."


def measures(fit: Fitted) -> dict[str, float]:
    if not fit.has_link:
        return {}
    return (binary_measures if fit.binary else general_measures)(fit.head.link)


def errors_described(fit: Fitted) -> str:
    if fit.record.variance is None:
        return "none were estimated"
    ways = fit.report.clusters if fit.report else {}
    by = " and ".join(f"{name} ({count:,} clusters)" for name, count in ways.items())
    return fit.record.variance + (f" by {by}" if by else "")


def _pvalue(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def _facts(fit: Fitted) -> list[tuple[str, str]]:
    record, report, facts = fit.record, fit.report, []
    rows = f"{record.nobs:,}"
    if report is not None:
        event = "" if report.event is None else f"; the event is {report.event}"
        facts.append(("Outcome", f"{report.outcome} ({report.kind}{event})"))
        rows += f" of {report.rows_read:,} rows" * (report.rows_read != record.nobs)
    facts.append(("Normalised", f"{record.names[0]}, at {float(fit.module.sign):+.0f}"))
    facts.append(("Observations", rows))
    if report is not None and report.weights is not None:
        facts.append(("Weights", report.weights))
    facts.append(("Standard errors", errors_described(fit)))
    if record.failure is None:
        facts.append(
            ("Converged", f"in {counted(record.steps, 'step')}" if record.steps else "yes")
        )
    return facts


def _notes(fit: Fitted) -> list[str]:
    notes = []
    if report := fit.report:
        for why, count in report.dropped_rows.items():
            notes.append(f"Dropped {counted(count, 'row')}: {why}")
        for term, levels in report.dropped_levels.items():
            lost = f"{counted(len(levels), 'level')} of {term}"
            notes.append(f"Dropped {lost}, where the outcome never varies: {listing(levels)}")
        by_reason: dict[str, list[str]] = {}
        for name, why in report.dropped_columns.items():
            by_reason.setdefault(why, []).append(name)
        for why, names in by_reason.items():
            notes.append(f"Dropped {counted(len(names), 'column')} ({why}): {listing(names)}")
    notes += [f"Note: {note}" for note in fit.record.notes]
    notes += [f"Warning: {warning}" for warning in fit.record.warnings]
    return [note.removesuffix(".") + "." for note in notes]
