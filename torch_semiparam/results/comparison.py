"""Several fits side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from torch_semiparam.errors import DataError
from torch_semiparam.results import summary
from torch_semiparam.results.coefficients import coefficient_table
from torch_semiparam.results.first_stage import first_stage
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.labels import tidy
from torch_semiparam.results.result import Result
from torch_semiparam.results.table import Table, number

_STARS = (0.1, 0.05, 0.01)
_MEASURES = ("Brier score", "R² (McFadden)")


def compare(
    results: Sequence[Result] | Mapping[str, Result], *, max_levels: int | None = 12
) -> Table:
    """One column for each fit, with standard errors in brackets and significance stars.

    Args:
        results: a list, whose columns are named by method, or a dict from label to result.
        max_levels: a categorical term with more dummies than this takes one line.

    Raises:
        DataError: the fits normalise different covariates, so their scales differ.
    """
    labelled = _label(results)
    normalised = {label: result._fit.record.names[0] for label, result in labelled.items()}
    if len(set(normalised.values())) > 1:
        each = ", ".join(f"{label} normalises {name!r}" for label, name in normalised.items())
        raise DataError(
            f"the coefficients are on different scales: {each}; fit all with the same normalize="
        )
    fits = {label: result._fit for label, result in labelled.items()}
    folded = list(
        dict.fromkeys(t for f in fits.values() for t in summary.folded_terms(f, max_levels))
    )
    columns = [_estimates(f, summary.shown_columns(f, folded), tidy) for f in fits.values()]
    names = list(dict.fromkeys(name for column in columns for name in column))

    body = []
    for name in names:
        found = [column.get(name, (math.nan,) * 3) for column in columns]
        body.append([name, *(number(coef) + _stars(p) for coef, _, p in found)])
        errors = ["" if math.isnan(error) else f"({number(error)})  " for _, error, _ in found]
        body.append(["", *(["(fixed)  "] * len(found) if name == names[0] else errors)])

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
        found = [column.get(name, (math.nan,) * 3) for column in columns]
        records.append([name, *(value for entry in found for value in entry[:2])])
    return records


def _label(results: Sequence[Result] | Mapping[str, Result]) -> dict[str, Result]:
    given = results.values() if isinstance(results, Mapping) else results
    members = [] if isinstance(given, Result) else list(given)
    if not members or not all(isinstance(member, Result) for member in members):
        raise DataError("compare takes a list of results, or a dict from label to result")
    if isinstance(results, Mapping):
        labels = [str(label) for label in results]
    else:
        labels = [summary.method_name(member._fit) for member in members]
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
    """The cells moved left by the room that stars take."""
    return [row[0], *(cell + " " * len(_STARS) for cell in row[1:])]


def _outcome(result: Result) -> str:
    report = result._fit.report
    if report is None:
        return "y"
    return report.outcome + ("" if report.event in (None, "1", "True") else f" = {report.event}")


def _notes(fits: dict[str, Fitted], folded: list[str]) -> list[str]:
    def grouped(texts: Callable[[Fitted], Sequence[str]]) -> list[tuple[str, str]]:
        """Each text, and in brackets the fits that it belongs to, unless that is all of them."""
        owners: dict[str, list[str]] = {}
        for label, fit in fits.items():
            for text in dict.fromkeys(texts(fit)):
                owners.setdefault(tidy(text).removesuffix("."), []).append(label)
        return [(t, f" ({', '.join(of)})" * (len(of) < len(fits))) for t, of in owners.items()]

    errors = "; ".join(map("".join, grouped(lambda fit: [summary.errors_described(fit)])))
    notes = [f"Standard errors in brackets: {errors}. * p < 0.1, ** p < 0.05, *** p < 0.01."]
    formulas = grouped(lambda fit: list(filter(None, [summary.formula(fit)])))
    notes += [f"Formula{whose}: {text}" for text, whose in formulas]
    if bases := grouped(lambda fit: summary.base_levels(fit, folded)):
        notes.append(f"Base levels: {', '.join(map(''.join, bases))}.")
    if len({fit.coefficients[0] for fit in fits.values()}) > 1:
        notes.append("Warning: the fits disagree on the sign of the normalised covariate.")
    warned = grouped(lambda fit: fit.warnings)
    return notes + [f"Warning{whose}: {text}." for text, whose in warned]
