"""The table of one fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from torch_semiparam.data.columns.types import counted
from torch_semiparam.errors import listing
from torch_semiparam.estimands.goodness import binary_measures, general_measures
from torch_semiparam.formats.record import Record
from torch_semiparam.inference.diagnostics import NO_RATIOS
from torch_semiparam.results.coefficients import Standardized, coefficient_table
from torch_semiparam.results.estimates import Caption, cells, statistic_column
from torch_semiparam.results.first_stage import first_stage
from torch_semiparam.results.fitted import NESTED, Fitted
from torch_semiparam.results.labels import for_print, level_text, tidy
from torch_semiparam.results.ordered import cutpoints
from torch_semiparam.results.table import Table, number

_NAMED = ("logit", "probit", "poisson", "ologit")  # the methods that are words, not initials
_INFORMATION = "from the information matrix"
_MOVED = 0.25  # share of an interval's width by which Fieller's must move an end, for a note
_CHANGED = 1.1  # factor by which standardising must move a z whose verdict changes, for a note
_MOST_PENALISED = 50  # coefficients that are shown of a penalised fit, which may have a million


def summarise(fit: Fitted, alpha: float, max_levels: int | None) -> Table:
    """Build the table of `Result.summary`."""
    folded = folded_terms(fit, max_levels)
    columns = shown_columns(fit, folded)
    hidden = max(len(columns) - _MOST_PENALISED, 0) if fit.record.penalty and max_levels else 0
    columns = columns[: len(columns) - hidden]
    table = coefficient_table(fit, columns, alpha)
    header, rows = cells(table, alpha, fit.degrees.is_student)
    if fit.record.normalised:
        rows[0][1] = "fixed"
    if any(NO_RATIOS in warning for warning in fit.warnings):
        rows[1:] = [[row[0], "no meaning", *[""] * (len(row) - 2)] for row in rows[1:]]
    rows = [[tidy(name), *row] for name, row in zip(table.index, rows, strict=True)]
    width = 2 if fit.record.variance is None else None
    rows = [row[:width] for row in rows]
    rows += [[term, f"{len(fit.terms[term]):,} levels, not shown"] for term in folded]
    rows += [["…", f"{hidden:,} more columns, not shown"]] * bool(hidden)
    return Table(
        f"Monotone index model, {method_name(fit)}"
        if fit.record.normalised or (fit.record.penalty and not fit.has_intercept)
        else f"{method_name(fit)} model",
        ["", *header][:width],
        [rows],
        _records(fit, alpha)
        if fit.module.absorbed is None and not hidden
        else partial(_records, fit, alpha),
        _alerts(fit),
        _facts(fit, folded),
        [(label, number(value)) for label, value in measures(fit).items()],
        _sentences([*_notes(fit), *weak_normaliser_note(fit, columns, alpha)]),
        statistic_column(table.columns),
    )


def _records(fit: Fitted, alpha: float) -> list[list[Any]]:
    table = coefficient_table(fit, fit.listed, alpha)
    return [["term", *table.columns], *map(list, table.itertuples())]


def caption(
    fit: Fitted, title: str, alpha: float, facts: Sequence[tuple[str, str]], notes: Sequence[str]
) -> Caption:
    """Return the title, facts and notes for a table that is derived from the fit."""
    facts = [*_model(fit), *facts, ("Standard errors", errors_described(fit))]
    warned = fit.warnings[len(fit.record.data_warnings) :]
    notes = _sentences([*notes, *(f"Warning: {text}" for text in warned)])
    return Caption(
        f"{title}, {method_name(fit)}", alpha, _alerts(fit), facts, notes, fit.degrees.is_student
    )


def folded_terms(fit: Fitted, max_levels: int | None) -> list[str]:
    """Return the categorical terms that take one line: with over ``max_levels``, or unlisted."""
    dense, unlisted = len(fit.layout.order), fit.layout.absorbed if fit.wide else ()
    most = np.inf if max_levels is None else max_levels
    return [
        term
        for term, columns in fit.terms.items()
        if term in unlisted or (len(columns) > most and columns[0] >= dense)
    ]


def shown_columns(fit: Fitted, folded: Sequence[str]) -> np.ndarray:
    return np.sort(np.concatenate([own for term, own in fit.terms.items() if term not in folded]))


def base_levels(fit: Fitted, folded: Sequence[str]) -> list[str]:
    """Return a text like ``"g = a"`` for each category whose other levels are shown."""
    layout = fit.layout
    parts = (part for p, _ in layout.spans if p.term not in folded for part in p.parts)
    return [
        f"{for_print(factor)} = {level_text(layout.levels[factor][layout.baseline(factor)])}"
        for factor in dict.fromkeys(part.factor for part in parts if part.reduced)
    ]


def formula(fit: Fitted) -> str | None:
    text = (fit.record.encoding or {}).get("formula")
    return text and " ".join(text.split())


def method_name(fit: Fitted) -> str:
    if term := fit.record.selection:
        return "Heckman" if term["heckman"] else f"two steps by {term['first_step']}"
    method = fit.record.method
    name = method.capitalize() if method in _NAMED else method.upper()
    return f"efficient {name}" if fit.record.efficient else name


def failure(fit: Fitted) -> str:
    return f"the run {fit.record.failure}. Its numbers are not estimates."


def measures(fit: Fitted) -> dict[str, float]:
    """Return the in-sample measures of fit, by label."""
    if not fit.has_link or fit.record.selection:
        return {}
    if thresholds := fit.head.link.thresholds:
        shares = thresholds.observed.sum(1)
        null = -float(shares.xlogy(shares).sum())
        own = {"Log loss": thresholds.log_loss, "R² (McFadden)": 1 - thresholds.log_loss / null}
        likelihood = fit.record.log_likelihood
        return own if likelihood is None else own | {"Log-likelihood": likelihood}
    found = (binary_measures if fit.binary else general_measures)(fit.head.link)
    if fit.record.log_likelihood is not None:
        found["Log-likelihood"] = fit.record.log_likelihood
    if fit.bounds != (0, 1):  # A mean that can leave [0, 1] has no likelihood.
        found.pop("R² (McFadden)", None)
    if fit.exposure:
        return {k.replace("outcome", "rate").replace("mean", "rate"): v for k, v in found.items()}
    return found


def errors_described(fit: Fitted) -> str:
    """Say in words which standard errors the fit has."""
    if fit.record.penalty:
        return "none, since the penalty biases the coefficients"
    if fit.record.variance is None:
        return "none were estimated"
    ways = fit.report.clusters if fit.report else {}
    by = " and ".join(f"{name} ({count:,} clusters)" for name, count in ways.items())
    degrees = fit.degrees
    if fit.report and fit.report.strata:
        design = f"{fit.report.strata_count:,} strata of {fit.report.strata}" + f", {by}" * bool(by)
        return f"survey design: {design}; t with {degrees.design or 0:,.0f} degrees of freedom"
    if degrees.kind == "CR3":
        return f"jackknife (CR3), clustered by {by}; t by each estimate's effective clusters"
    # With weights or clusters the information matrix is no variance, and the sandwich is used.
    if fit.record.variance == _INFORMATION and fit.report and (ways or fit.report.weights):
        return f"clustered by {by}" if ways else "robust"
    return fit.record.variance + (f" by {by}" if by else "")


def _alerts(fit: Fitted) -> list[str]:
    return [f"NOT CONVERGED: {failure(fit)}"] if fit.record.failure else []


def _model(fit: Fitted) -> list[tuple[str, str]]:
    facts = [("Formula", text)] if (text := formula(fit)) else []
    if report := fit.report:
        event = "" if report.event is None else f"; the event is {report.event}"
        event = "; it counts the successes" if report.trials else event
        if categories := fit.categories:
            order = " < ".join(map(level_text, categories.labels))
            event = (
                f"; {len(categories.labels) - 1} thresholds" if categories.is_grid else f": {order}"
            )
        share = report.kind == "continuous" and fit.outcome_bounds == (0, 1)
        facts.append(
            ("Outcome", f"{report.outcome} ({'a share' if share else report.kind}{event})")
        )
    return facts + roles(fit)


def roles(fit: Fitted) -> list[tuple[str, str]]:
    """Return the facts that name the exposure, weights, frequencies and trials."""
    titles = {"exposure": "Exposure", "weights": "Weights"}
    titles |= {"freq_weights": "Frequencies", "trials": "Trials"}
    named = {title: getattr(fit.report, role, None) for role, title in titles.items()}
    return [(title, name) for title, name in named.items() if name]


def _facts(fit: Fitted, folded: Sequence[str]) -> list[tuple[str, str]]:
    record, report, facts = fit.record, fit.report, _model(fit)
    rows = f"{record.nobs:,}"
    if report is not None and report.is_collapsed:
        rows += f", from a table of {counted(report.rows_read, 'row')}"
    elif report is not None:
        rows += f" of {report.rows_read:,} rows" * (report.rows_read != record.nobs)
    if record.normalised:
        facts.append(("Normalised", f"{record.names[0]}, at {float(fit.module.sign):+.0f}"))
    if record.method == "ologit":
        facts.append(("Cutpoints", ", ".join(map(number, cutpoints(fit)))))
    if record.penalty:
        sizes = (f"{size:.3g} on {for_print(term)}" for term, size in record.penalty.items())
        facts.append(("Penalty", ", ".join(sizes)))
    if bases := base_levels(fit, folded):
        facts.append(("Base levels", ", ".join(bases)))
    facts.append(("Observations", rows))
    if stage := first_stage(fit):
        facts += stage._facts()
    facts.append(("Standard errors", errors_described(fit)))
    if record.failure is None:
        steps = record.steps and record.method != "akmbgd"
        facts.append(("Converged", f"in {counted(record.steps, 'step')}" if steps else "yes"))
    return facts + [("Run", run) for run in [_run(record)] if run]


def _run(record: Record) -> str:
    parts = []
    if record.minibatches:
        batches = f"{record.minibatches:,} minibatch" + "es" * (record.minibatches > 1)
        parts.append(f"{batches} of {round(record.batch_size):,} rows")
    if record.passes:
        passes = f"{record.passes:,.1f}".removesuffix(".0") if record.passes >= 0.1 else "under 0.1"
        parts.append(f"{passes} pass{'es' * (passes != '1')} over the table")
    if record.averaged:
        parts.append(f"{counted(record.averaged, 'iterate')} averaged")
    return "; ".join(parts)


def _few_clusters(fit: Fitted) -> list[str]:
    """Return the notes on few effective clusters, and on levels nested in clusters."""
    nested = [f"predictions and some coefficients have no standard errors: {NESTED}"]
    if fit.degrees.kind != "CR3":
        return nested * bool(fit.degrees.nested)
    count, column = min(
        zip(fit.degrees.effective, fit.degrees.columns, strict=True), default=(0, 0)
    )
    return [
        f"{fit.record.names[column]!r} has {count:.1f} effective clusters, the fewest, and the "
        f"mean outcome {fit.degrees.overall:.1f}; see effective_clusters. vcov='CR1' gives the "
        "usual clustered errors",
        *nested * bool(fit.degrees.nested),
    ]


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
    notes += [f"Note: {note}" for note in [*_few_clusters(fit), *fit.notes]]
    notes += [f"Warning: {warning}" for warning in fit.warnings]
    return notes


def _sentences(notes: Sequence[str]) -> list[str]:
    return [tidy(note).removesuffix(".") + "." for note in notes]


def weak_normaliser_note(fit: Fitted, columns: np.ndarray, alpha: float) -> list[str]:
    """Return a note if the normalised covariate's own error changes a test or an interval."""
    covariance = fit.index_covariance
    if covariance is None or not fit.has_bands or fit.record.failure or len(columns) < 2:
        return []
    if fit.module.absorbed is not None:
        # The covariates' share of the index sets the scale as well, and needs no level's error.
        shown = np.zeros_like(covariance)
        shown[columns] = covariance[columns]
        if not (covariance := shown) @ fit.coefficients > 0:
            return []
    table = coefficient_table(fit, columns, alpha)
    standardized = Standardized.of(fit, columns, covariance)
    _, _, z, pvalue, lower, upper = table.to_numpy().T
    _, _, other_z, other_pvalue, _, _ = standardized.table(alpha).to_numpy().T
    low, high = standardized.fieller(alpha).to_numpy().T
    with np.errstate(all="ignore"):
        grew = np.abs(np.log(np.abs(other_z / z))) > np.log(_CHANGED)
    tests = grew & ((other_pvalue < alpha) != (pvalue < alpha))
    intervals = np.maximum(abs(low - lower), abs(high - upper)) > _MOVED * (upper - lower)
    if not (tests | intervals).any():
        return []
    found = [f"the test of no effect for {listing(table.index[tests], 4)}"] * bool(tests.any())
    found += [f"the interval of {listing(table.index[intervals], 4)}"] * bool(intervals.any())
    return [
        f"Note: each coefficient is a ratio to that of {fit.record.names[0]!r}, whose own z is "
        f"{abs(other_z[0]):.1f}, and allowing for this changes {' and '.join(found)}; see "
        "standardized() for tests and conf_int(method='fieller') for intervals"
    ]
