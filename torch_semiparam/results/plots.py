"""Figures. They are made without pyplot, so they open no window and leave no global state."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_semiparam.data.columns.types import typed
from torch_semiparam.errors import DataError
from torch_semiparam.estimands.goodness import grouped, nearest_parametric
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.results import effects
from torch_semiparam.results.cells import Cells
from torch_semiparam.results.contrasts import OUTCOME
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.labels import level_text
from torch_semiparam.results.predictions import link_table
from torch_semiparam.results.samples import Sample
from torch_semiparam.results.summary import method_name
from torch_semiparam.results.wald import critical_value

# Told apart under the common kinds of colour blindness.
_BLUE, _ORANGE, _GREEN, _GREY = "#0072b2", "#d55e00", "#009e73", "#555555"
_RIVALS = ((_ORANGE, "--"), (_GREEN, ":"))
_CURVES = (_BLUE, _ORANGE, _GREEN, "#cc79a7", "#e69f00", "#56b4e9", _GREY)
_MOST_PANELS, _MOST_CURVES, _MOST_LEVELS = 12, 12, 60
_VALUES, _TAIL = 21, 0.025  # of a continuous variable, and the share of rows left beyond each end


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks draw a plain Figure only once pyplot has been used."""
        out = io.BytesIO()
        self.savefig(out, format="png")
        return out.getvalue()


def _plot_curves(
    fit: Fitted, curves: dict[str, pd.DataFrame], along: str, title: str, dots: bool = False
) -> Figure:
    """Draw each category's ``mean`` and its interval against the column ``along``."""
    figure = _figure(fit, 7.2, 4.4)
    axes, colours = _tidy(figure.subplots()), colormaps["viridis"](np.linspace(0, 0.9, len(curves)))
    named = np.unique(np.linspace(0, len(curves) - 1, _MOST_CURVES).round())
    for place, ((label, curve), colour) in enumerate(zip(curves.items(), colours, strict=True)):
        places = curve[along].map(level_text) if dots else curve[along]
        shown = label if place in named else None
        axes.plot(places, curve["mean"], "o" if dots else "-", color=colour, label=shown)
        if dots:
            axes.vlines(places, curve["lower"], curve["upper"], color=colour)
        else:
            axes.fill_between(places, curve["lower"], curve["upper"], color=colour, alpha=0.2, lw=0)
    axes.set_xlabel(along, parse_math=False)
    axes.set(ylabel="probability", ylim=(0, None))
    axes.set_title(title, fontsize="medium")
    _legend(figure, title=fit.report and fit.report.outcome)
    return figure


def plot_link(fit: Fitted, alpha: float) -> Figure:
    if fit.categories:
        groups = link_table(fit, alpha).groupby("threshold", sort=False)
        links = {f"above {level_text(label)}": own for label, own in groups}
        return _plot_curves(fit, links, "index", f"{method_name(fit)} links")
    table, link = link_table(fit, alpha), fit.head.link
    index = table["index"].to_numpy()
    families = [family for family in fit.rivals if family != link.family]
    families.sort(key=lambda family: family != link.pilot)  # The nearer one shows more detail.
    points = torch.tensor(index - fit.intercept)
    rivals = {FAMILIES[f].title: nearest_parametric(link, f, points).numpy() for f in families}

    def draw(axes: Axes, origin: np.ndarray | float) -> None:
        mean, *ends = (table[column] - origin for column in ("mean", "lower", "upper"))
        _tidy(axes).plot(index, mean, color=_BLUE, label=f"{method_name(fit)} link", zorder=3)
        if fit.has_bands:
            label = f"{100 * (1 - alpha):g}% pointwise band"
            axes.fill_between(index, *ends, color=_BLUE, alpha=0.2, lw=0, label=label)
        for (family, curve), (colour, dashes) in zip(rivals.items(), _RIVALS, strict=False):
            axes.plot(index, curve - origin, dashes, color=colour, label=f"best {family}")

    figure = _figure(fit, 6.4, 5.6 if rivals else 4.4)
    if rivals:
        # In a large sample the band and the misfit are both too thin to see on a scale of 0 to 1.
        axes, below = figure.subplots(2, sharex=True, height_ratios=(5, 2))
        title, curve = next(iter(rivals.items()))
        draw(below, curve)
        gaps = table[["mean", "lower", "upper"]].sub(curve, axis=0).stack()
        low, high = min(gaps.min(), 0.0), max(gaps.max(), 0.0)
        if 0 < 3 * (high - low) < np.ptp(below.get_ylim()):  # The other rival would hide the gap.
            below.set_ylim(low - (high - low) / 4, high + (high - low) / 4)
        below.set_ylabel(f"gap from\n{title}")
    else:
        axes = below = figure.subplots()
    draw(axes, 0.0)
    _, places, _, observed = grouped(link, _groups(fit, 40))
    places = places + fit.intercept
    axes.plot(places, observed, "o", color=_GREY, ms=3, label="means of equal groups", zorder=4)
    axes.set_ylabel(_link_name(fit), parse_math=False)
    axes.legend(frameon=False)
    units = f", in units of {fit.normalize}" if fit.normalize else ""
    below.set_xlabel(f"index{units}", parse_math=False)
    return figure


def plot_effect(sample: Sample, name: str, by: list[str], alpha: float) -> Figure:
    fit = sample.fit
    effects.require_variable(fit, name)
    variable = effects.variables_of(sample)[name]
    continuous = variable.kind == "continuous"
    values = _central_values(sample, name) if continuous else variable.levels
    if len(values) > _MOST_LEVELS:
        raise DataError(
            f"{name!r} has {len(values):,} levels, too many to draw; see fixed_effects()"
        )
    at = {name: values}
    means = effects.average_predictions(sample, Cells(fit, by, at), alpha)
    if fit.categories:
        if by:
            raise DataError("plot_effect of an ordered outcome takes no by=; pass a group as data=")
        rows = pd.DataFrame(means).reset_index().groupby(OUTCOME, sort=False)
        title = f"Average probabilities, {100 * (1 - alpha):g}% interval"
        return _plot_curves(
            fit, {level_text(k): own for k, own in rows}, name, title, not continuous
        )
    if (groups := len(means) // len(values)) > _MOST_CURVES:
        raise DataError(f"by makes {groups:,} groups, and at most {_MOST_CURVES} can be told apart")
    panels = [(means, "mean", values, _mean_name(fit))]
    if not continuous or isinstance(values[0], int | float):
        cells = Cells(fit, by, at if continuous else None)
        table = effects.marginal_effects(sample, name, cells, "dydx", alpha)
        label = f"effect of {name}" if continuous else f"change from {level_text(values[0])}"
        if table["effect"].notna().any():
            panels.append((table, "effect", values if continuous else values[1:], label))

    figure = _figure(fit, 4.6 * len(panels), 3.8)
    colours = _CURVES if groups <= len(_CURVES) else colormaps["viridis"](np.linspace(0, 1, groups))
    for place, (table, column, places, label) in enumerate(panels, 1):
        axes = _tidy(figure.add_subplot(1, len(panels), place))
        curves = table.groupby(level=by, sort=False, observed=True) if by else [((), table)]
        for number, (key, curve) in enumerate(curves):
            group = ", ".join(map(level_text, np.ravel(key)))
            style: dict[str, Any] = {"color": colours[number], "label": group}
            if continuous:
                axes.plot(places, curve[column], **style)
                ends = curve["lower"], curve["upper"]
                axes.fill_between(places, *ends, color=colours[number], alpha=0.18, lw=0)
                continue
            dodged = np.arange(len(places)) + 0.5 * (number - (groups - 1) / 2) / groups
            axes.plot(dodged, curve[column], "o", **style)
            axes.vlines(dodged, curve["lower"], curve["upper"], color=colours[number])
        if not continuous:
            labels = [level_text(level) for level in places]
            slanted: dict[str, Any] = (
                {"rotation": 40, "ha": "right"} if len("".join(labels)) > 30 else {}
            )
            axes.set_xticks(range(len(places)), labels, parse_math=False, **slanted)
            axes.set_xlim(-0.6, len(places) - 0.4)
        if column == "effect":
            axes.axhline(0, color=_GREY, lw=0.8)
        axes.set_xlabel(name, parse_math=False)
        axes.set_ylabel(label, parse_math=False)
        what = "prediction" if column == "mean" else "effect"
        axes.set_title(f"Average {what}, {100 * (1 - alpha):g}% interval", fontsize="medium")
    if by:
        handles = figure.axes[0].get_lines()
        names = [str(line.get_label()) for line in handles]
        _legend(figure, handles, names, title=", ".join(by))
    return figure


def _central_values(sample: Sample, name: str) -> list[Any]:
    """Return values evenly spaced over the bulk of a column; or its own, if they are few."""
    column = typed(pd.concat([part.frame[name] for part in sample.parts()]).dropna())
    ordered = column.sort_values(ignore_index=True)
    tail = int(_TAIL * len(ordered))
    values = ordered.iloc[tail : len(ordered) - tail].drop_duplicates()
    values = values if len(values) > 2 else ordered.drop_duplicates()
    if len(values) > _VALUES and values.dtype.kind == "f":
        return np.linspace(values.iloc[0], values.iloc[-1], _VALUES).tolist()
    places = np.linspace(0, len(values) - 1, _VALUES).round().astype(int)
    return values.iloc[np.unique(places)].tolist()


def plot_calibration(fit: Fitted) -> Figure:
    share, _, fitted, observed = (part.numpy() for part in grouped(fit.head.link, _groups(fit, 20)))
    figure = _figure(fit, 4.8, 4.8)
    axes = _tidy(figure.subplots())
    ends = [min(fitted.min(), observed.min()), max(fitted.max(), observed.max())]
    axes.plot(ends, ends, color=_GREY, lw=0.8, label="perfect calibration")
    report = fit.report
    # The link keeps no squares, so only independent, equally weighted events have a known spread.
    if fit.binary and not (report and (report.weights or report.clusters)):
        half = critical_value(0.05) * np.sqrt(fitted * (1 - fitted) / (share * fit.record.nobs))
        low, high = (fitted - half).clip(0), (fitted + half).clip(max=1)
        axes.fill_between(fitted, low, high, color=_GREY, alpha=0.15, lw=0, label="95% by chance")
    axes.plot(fitted, observed, "o", color=_BLUE, ms=4, label="equal groups of the training rows")
    axes.set_xlabel(f"predicted {_link_name(fit)}", parse_math=False)
    axes.set_ylabel("observed")
    axes.legend(frameon=False, loc="upper left")
    return figure


def plot_paths(fit: Fitted) -> Figure:
    record = fit.record
    steps = record.paths.get("steps")
    if fit.module.n_features == 1:
        raise DataError("the model has no free coefficient, so there are no paths to plot")
    if not steps:
        raise DataError(
            f"this {method_name(fit)} fit kept no paths; they are kept by the CoefficientTrace "
            "callback, which fit uses for every method but the parametric ones"
        )
    paths = np.array(record.paths["coefficients"])
    averages = np.array([row or [np.nan] * paths.shape[1] for row in record.paths["averages"]])
    count = min(paths.shape[1], _MOST_PANELS)
    across = min(count, 3)
    down = math.ceil(count / across)
    figure = _figure(fit, max(3.0 * across, 6.4), 1.9 * down + 0.8)
    estimates, errors = fit.module.beta.tolist(), fit.module.covariance.diagonal().sqrt().tolist()
    for j in range(count):
        axes = _tidy(figure.add_subplot(down, across, j + 1))
        axes.plot(steps, paths[:, j], color=_BLUE, lw=1, label="iterate", zorder=3)
        axes.plot(steps, averages[:, j], color=_ORANGE, lw=4, alpha=0.45, label="running average")
        if errors and math.isfinite(errors[j]):
            ends = estimates[j] - errors[j], estimates[j] + errors[j]
            axes.hlines(ends, 0, steps[-1], _GREY, ":", lw=1, label="estimate ± standard error")
        if record.burn_in is not None:
            axes.axvline(record.burn_in, color=_GREY, ls="--", lw=0.8, label="end of burn-in")
        axes.set_title(record.names[j + 1], fontsize="medium", parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if j >= count - across:
            axes.set_xlabel("step")
    shown = f"the first {count} of {len(estimates):,} coefficients" * (count < len(estimates))
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False, title=shown)
    return figure


def plot_selection(fit: Fitted, table: pd.DataFrame, alpha: float) -> Figure:
    figure = _figure(fit, 6.4, 4.4)
    axes, label = _tidy(figure.subplots()), f"{100 * (1 - alpha):g}% pointwise band"
    axes.axhline(0, color=_GREY, lw=0.6)
    axes.plot(table["index"], table["mean"], color=_BLUE, label=method_name(fit), zorder=3)
    axes.fill_between(
        *(table[c] for c in ("index", "lower", "upper")), color=_BLUE, alpha=0.2, lw=0, label=label
    )
    outcome = fit.report.outcome if fit.report else "the outcome"
    axes.set(xlabel="index of the first step", ylabel=f"selection term, in units of {outcome}")
    axes.legend(frameon=False)
    return figure


def _figure(fit: Fitted, width: float, height: float) -> Figure:
    figure = _Figure((width, height), layout="constrained")
    if fit.record.failure:
        figure.suptitle("NOT CONVERGED", color=_ORANGE, fontweight="bold")
    return figure


def _legend(figure: Figure, *entries: Any, title: Any) -> None:
    """Put a legend to the right of the panels, in which dollar signs stay as they are."""
    legend = figure.legend(*entries, loc="outside right center", frameon=False, title=title)
    for text in [*legend.get_texts(), legend.get_title()]:
        text.set_parse_math(False)


def _tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _groups(fit: Fitted, most: int) -> int:
    """Return how many groups of rows to draw as dots."""
    return max(4, min(most, round(math.sqrt(fit.record.nobs) / 3)))


def _link_name(fit: Fitted) -> str:
    if fit.report and fit.exposure:
        return f"{fit.report.outcome} per unit of {fit.exposure}"
    return _mean_name(fit)


def _mean_name(fit: Fitted) -> str:
    report = fit.report
    if report is None:
        return "mean outcome"
    return f"P({report.outcome} = {report.event})" if fit.binary else f"mean of {report.outcome}"
