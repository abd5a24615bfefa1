"""Several fits side by side."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from torch_semiparam.errors import DataError
from torch_semiparam.results import summary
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
    normalised = {label: result.params.index[0] for label, result in labelled.items()}
    if len(set(normalised.values())) > 1:
        each = ", ".join(f"{label} normalises {name!r}" for label, name in normalised.items())
        raise DataError(
            f"the coefficients are on different scales: {each}; fit all with the same normalize="
        )
    fits = {label: result._fit for label, result in labelled.items()}
    folded = list(
        dict.fromkeys(t for f in fits.values() for t in summary.folded_terms(f, max_levels))
    )
    hidden = {f.record.names[j] for f in fits.values() for t in folded for j in f.terms.get(t, ())}
    columns = [_estimates(result) for result in labelled.values()]
    names = list(dict.fromkeys(name for column in columns for name in column))

    body = []
    headings = [f"{label} {part}" for label in labelled for part in ("coef", "std_error")]
    records: list[list[str | float]] = [["term", *headings]]
    for name in names:
        found = [column.get(name, (math.nan,) * 3) for column in columns]
        records.append([name, *(value for entry in found for value in entry[:2])])
        if name not in hidden:
            body.append([name, *(number(coef) + _stars(p) for coef, _, p in found)])
            errors = ["" if math.isnan(error) else f"({number(error)})  " for _, error, _ in found]
            body.append(["", *(["(fixed)  "] * len(found) if name == names[0] else errors)])

    foot = [[term, *("yes" if term in f.terms else "no" for f in fits.values())] for term in folded]
    outcomes = [_outcome(result) for result in labelled.values()]
    if len(set(outcomes)) > 1:
        foot.append(["Outcome", *outcomes])
    foot.append(["Observations", *(f"{result.nobs:,}" for result in labelled.values())])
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
    return Table(title, header, [body, foot], records, alerts, _notes=_notes(labelled))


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


def _estimates(result: Result) -> dict[str, tuple[float, ...]]:
    values = zip(result.params, result.std_errors, result.pvalues, strict=True)
    return dict(zip(result.params.index, values, strict=True))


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


def _notes(labelled: dict[str, Result]) -> list[str]:
    kinds: dict[str, list[str]] = {}
    warned: dict[str, list[str]] = {}
    for label, result in labelled.items():
        kinds.setdefault(summary.errors_described(result._fit), []).append(label)
        for warning in result._fit.record.warnings:
            warned.setdefault(warning.removesuffix("."), []).append(label)

    def whose(labels: list[str]) -> str:
        return "" if len(labels) == len(labelled) else f" ({', '.join(labels)})"

    errors = "; ".join(kind + whose(labels) for kind, labels in kinds.items())
    notes = [f"Standard errors in brackets: {errors}. * p < 0.1, ** p < 0.05, *** p < 0.01."]
    if len({result.params.iloc[0] for result in labelled.values()}) > 1:
        notes.append("Warning: the fits disagree on the sign of the normalised covariate.")
    return notes + [f"Warning{whose(labels)}: {text}." for text, labels in warned.items()]
