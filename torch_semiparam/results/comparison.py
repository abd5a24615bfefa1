"""Several fits side by side."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from torch_semiparam.errors import DataError, listing
from torch_semiparam.results import summary
from torch_semiparam.results.coefficients import coefficient_table
from torch_semiparam.results.estimates import Estimates, estimate_column
from torch_semiparam.results.first_stage import first_stage
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.labels import tidy
from torch_semiparam.results.result import Result
from torch_semiparam.results.selection import SelectionResult
from torch_semiparam.results.table import Table, number

Comparable = Result | SelectionResult | Estimates

_ABSENT = (math.nan,) * 3  # the estimate, error and p-value of a term that a fit lacks
_STARS = (0.1, 0.05, 0.01)
_MEASURES = ("Brier score", "R² (McFadden)", "Log-likelihood")


def compare(
    results: Sequence[Comparable] | Mapping[str, Comparable],
    *,
    max_levels: int | None = 12,
) -> Table:
    """One column for each fit, with standard errors in brackets and significance stars.

    Args:
        results: a list, whose columns are named by method, or a dict from label to result. In
            place of the results it may hold their tables of `Result.marginal_effects`,
            `Result.average_predictions` or `Result.standardized`.
        max_levels: a categorical term with more dummies than this takes one line.

    Raises:
        DataError: the fits normalise different covariates, so their scales differ.
    """
    labelled = _label(results)
    if isinstance(next(iter(labelled.values())), Estimates):
        return _compare_tables(labelled, max_levels)
    normalised = {label: result._fit.normalize for label, result in labelled.items()}
    if len(set(normalised.values())) > 1:
        each = ", ".join(
            f"{k} normalises {repr(v) if v else 'none'}" for k, v in normalised.items()
        )
        raise DataError(
            f"the coefficients are on different scales: {each}; fit all with the same normalize="
        )
    fits = {label: result._fit for label, result in labelled.items()}
    folded = list(
        dict.fromkeys(t for f in fits.values() for t in summary.folded_terms(f, max_levels))
    )
    columns = [_estimates(f, summary.shown_columns(f, folded), tidy) for f in fits.values()]
    names = list(dict.fromkeys(name for column in columns for name in column))
    names.sort(key=lambda name: name != "Intercept")

    body = []
    for name in names:
        body += _pair(name, [column.get(name, _ABSENT) for column in columns])
    if any(normalised.values()):
        body[1] = ["", *["(fixed)  "] * len(columns)]

    foot = [[term, *("yes" if term in f.terms else "no" for f in fits.values())] for term in folded]
    outcomes = [_outcome(result) for result in labelled.values()]
    if len(set(outcomes)) > 1:
        foot.append(["Outcome", *outcomes])
    foot.append(["Observations", *(f"{result.nobs:,}" for result in labelled.values())])
    if any(stages := [first_stage(fit) for fit in fits.values()]):
        foot.append(["First-stage F", *(f"{s.f.min():,.1f}" if s else "" for s in stages)])
    measures = [summary.measures(fit) for fit in fits.values()]
    for measure in _MEASURES:
        if any(measure in found for found in measures):
            foot.append([measure, *(number(found.get(measure, math.nan)) for found in measures)])
    alerts = [
        f"NOT CONVERGED, {label}: {summary.failure(fit)}"
        for label, fit in fits.items()
        if fit.record.failure
    ]
    if alerts:
        foot.append(["Converged", *("yes" if r.converged else "NO" for r in labelled.values())])
    title = "Monotone index models" + (f" of {outcomes[0]}" if len(set(outcomes)) == 1 else "")
    header, foot = _inset(["", *labelled]), [_inset(row) for row in foot]
    notes = _notes(fits, folded)
    lazy = any(fit.module.absorbed is not None for fit in fits.values())
    records = partial(_records, fits) if lazy else _records(fits)
    return Table(title, header, [body, foot], records, alerts, _notes=notes)


def _records(fits: dict[str, Fitted]) -> list[list[str | float]]:
    columns = [_estimates(fit, fit.listed, str) for fit in fits.values()]
    headings = [f"{label} {part}" for label in fits for part in ("coef", "std_error")]
    records: list[list[str | float]] = [["term", *headings]]
    for name in dict.fromkeys(name for column in columns for name in column):
        found = [column.get(name, _ABSENT) for column in columns]
        records.append([name, *(value for entry in found for value in entry[:2])])
    return records


def _compare_tables(tables: dict[str, Estimates], max_levels: int | None) -> Table:
    """Set tables of effects or predictions side by side."""
    captions = {label: table._caption for label, table in tables.items() if table._caption}
    kinds = list(dict.fromkeys(caption.title.rpartition(", ")[0] for caption in captions.values()))
    if len(kinds) > 1:
        raise DataError(f"the tables hold different things: {listing(kinds)}")
    columns = {label: _rows(table) for label, table in tables.items()}
    keys = list(dict.fromkeys(key for column in columns.values() for key in column))
    headings = list(dict.fromkeys(heading or label for heading, label in keys))
    place = {heading: position for position, heading in enumerate(headings)}
    keys.sort(key=lambda key: place[key[0] or key[1]])
    counts = Counter(heading.partition(": ")[0] for heading in headings)
    most = math.inf if max_levels is None or len(counts) == 1 else max_levels
    folded = {name: count for name, count in counts.items() if count > most}

    body, last = [], None
    titles = [f"{label} {part}" for label in tables for part in ("estimate", "std_error")]
    records: list[list[str | float]] = [["term", *titles]]
    for heading, label in keys:
        found = [column.get((heading, label), _ABSENT) for column in columns.values()]
        name = ", ".join(filter(None, [heading, label.strip()]))
        records.append([name, *(value for entry in found for value in entry[:2])])
        if (heading or label).partition(": ")[0] in folded:
            continue
        if heading and heading != last:
            body.append([last := heading, *[""] * len(tables)])
        body += _pair(label, found)
    body += [[name, f"{count:,} levels, not shown"] for name, count in folded.items()]

    def facts(name: str) -> dict[str, list[str]]:
        return {k: [text for key, text in c.facts if key == name] for k, c in captions.items()}

    notes = _legend(facts("Standard errors"), any("pvalue" in t for t in tables.values()))
    for name in dict.fromkeys(key for caption in captions.values() for key, _ in caption.facts):
        if name != "Standard errors":
            notes += [f"{name}{whose}: {text}." for text, whose in _grouped(facts(name))]
    notes += [f"{t}{whose}." for t, whose in _grouped({k: c.notes for k, c in captions.items()})]
    alerts = [f"{label}: {alert}" for label, c in captions.items() for alert in c.alerts]
    return Table(kinds[0], _inset(["", *tables]), [body], records, alerts, _notes=notes)


def _rows(table: Estimates) -> dict[tuple[str, str], tuple[float, ...]]:
    """Return each estimate with its standard error and p-value, by heading and label."""
    estimate = estimate_column(table)
    if not estimate or "std_error" not in table:
        raise DataError("a table to compare must keep its estimates and their std_error")
    values = table.reindex(columns=[estimate, "std_error", "pvalue"]).to_numpy().tolist()
    return dict(zip(table._labels("change" in table), map(tuple, values), strict=True))


def _pair(name: str, found: Sequence[tuple[float, ...]]) -> list[list[str]]:
    """Return a row of estimates with their stars, and a row of standard errors."""
    errors = ["" if math.isnan(error) else f"({number(error)})  " for _, error, _ in found]
    return [[name, *(number(value) + _stars(p) for value, _, p in found)], ["", *errors]]


def _label(results: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Check the argument of `compare`, and return its members by distinct column headings."""
    given = results.values() if isinstance(results, Mapping) else results
    members = [] if isinstance(given, Result | SelectionResult) else list(given)
    fits = all(isinstance(member, Result | SelectionResult) for member in members)
    if not members or not (
        fits or all(isinstance(m, Estimates) and m._is_printable() for m in members)
    ):
        raise DataError(
            "compare takes a list of results, or a dict from label to result; or the same of their "
            "tables of effects"
        )
    if isinstance(results, Mapping):
        labels = [str(label) for label in results]
    elif fits:
        labels = [summary.method_name(member._fit) for member in members]
    else:
        labels = [member._caption.title.rpartition(", ")[2] for member in members]
    if len(set(labels)) < len(labels):
        labels = [f"({place}) {label}" for place, label in enumerate(labels, 1)]
    return dict(zip(labels, members, strict=True))


def _estimates(
    fit: Fitted, columns: np.ndarray, spell: Callable[[str], str]
) -> dict[str, tuple[float, ...]]:
    table = coefficient_table(fit, columns, 0.05)[["coef", "std_error", "pvalue"]]
    return {spell(name): tuple(values) for name, *values in table.itertuples()}


def _stars(pvalue: float) -> str:
    return ("*" * sum(pvalue < level for level in _STARS)).ljust(len(_STARS))


def _inset(row: list[str]) -> list[str]:
    """Move the cells left by the room that stars take."""
    return [row[0], *(cell + " " * len(_STARS) for cell in row[1:])]


def _outcome(result: Result) -> str:
    report = result._fit.report
    if report is None:
        return "y"
    return report.outcome + ("" if report.event in (None, "1", "True") else f" = {report.event}")


def _grouped(texts: Mapping[str, Sequence[str]]) -> list[tuple[str, str]]:
    """Pair each text with the columns that it belongs to, in brackets, unless that is all."""
    owners: dict[str, list[str]] = {}
    for label, own in texts.items():
        for text in dict.fromkeys(own):
            owners.setdefault(tidy(text).removesuffix("."), []).append(label)
    return [(t, f" ({', '.join(of)})" * (len(of) < len(texts))) for t, of in owners.items()]


def _legend(errors: Mapping[str, Sequence[str]], stars: bool = True) -> list[str]:
    kinds = "; ".join(map("".join, _grouped(errors)))
    return [
        f"Standard errors in brackets: {kinds}.",
        *["* p < 0.1, ** p < 0.05, *** p < 0.01."] * stars,
    ]


def _notes(fits: dict[str, Fitted], folded: list[str]) -> list[str]:
    def grouped(texts: Callable[[Fitted], Sequence[str]]) -> list[tuple[str, str]]:
        return _grouped({label: texts(fit) for label, fit in fits.items()})

    notes = _legend({label: [summary.errors_described(fit)] for label, fit in fits.items()})
    formulas = grouped(lambda fit: list(filter(None, [summary.formula(fit)])))
    notes += [f"Formula{whose}: {text}" for text, whose in formulas]
    roles = grouped(lambda fit: [": ".join(role) for role in summary.roles(fit)])
    notes += [f"{text}{whose}." for text, whose in roles]
    if bases := grouped(lambda fit: summary.base_levels(fit, folded)):
        notes.append(f"Base levels: {', '.join(map(''.join, bases))}.")
    if len({fit.coefficients[0] for fit in fits.values() if fit.normalize}) > 1:
        notes.append("Warning: the fits disagree on the sign of the normalised covariate.")
    ratios = grouped(
        lambda fit: summary.weak_normaliser_note(fit, summary.shown_columns(fit, folded), 0.05)
    )
    notes += [f"Note{whose}: {text.removeprefix('Note: ')}." for text, whose in ratios]
    warned = grouped(lambda fit: fit.warnings)
    return notes + [f"Warning{whose}: {text}." for text, whose in warned]
