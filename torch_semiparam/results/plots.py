"""Figures. They are made without pyplot, so they open no window and leave no global state."""

from __future__ import annotations

import io
import math

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_semiparam.errors import DataError
from torch_semiparam.inference.goodness import grouped, nearest_parametric
from torch_semiparam.results.fitted import Fitted, critical_value
from torch_semiparam.results.predictions import link_table
from torch_semiparam.results.summary import method_name

# Told apart under the common kinds of colour blindness.
_BLUE, _ORANGE, _GREEN, _GREY = "#0072b2", "#d55e00", "#009e73", "#555555"
_RIVALS = {"logit": (_ORANGE, "--"), "probit": (_GREEN, ":")}
_MOST_PANELS = 12


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks draw a plain Figure only once pyplot has been used."""
        out = io.BytesIO()
        self.savefig(out, format="png")
        return out.getvalue()


def plot_link(fit: Fitted, alpha: float) -> Figure:
    table, link = link_table(fit, alpha), fit.head.link
    index = table["index"].to_numpy()
    families = [family for family in _RIVALS if fit.binary and family != link.family]
    rivals = {f: nearest_parametric(link, f, torch.tensor(index)).numpy() for f in families}

    def draw(axes: Axes, origin: np.ndarray | float) -> None:
        mean, *ends = (table[column] - origin for column in ("mean", "lower", "upper"))
        _tidy(axes).plot(index, mean, color=_BLUE, label=f"{method_name(fit)} link", zorder=3)
        if fit.has_bands:
            label = f"{100 * (1 - alpha):g}% pointwise band"
            axes.fill_between(index, *ends, color=_BLUE, alpha=0.2, lw=0, label=label)
        for family, curve in rivals.items():
            colour, dashes = _RIVALS[family]
            axes.plot(index, curve - origin, dashes, color=colour, label=f"best {family}")

    figure = _figure(fit, 6.4, 5.6 if rivals else 4.4)
    if rivals:
        # In a large sample the band and the misfit are both too thin to see on a scale of 0 to 1.
        axes, below = figure.subplots(2, sharex=True, height_ratios=(5, 2))
        draw(below, rivals[families[0]])
        below.set_ylabel(f"less the best {families[0]}")
    else:
        axes = below = figure.subplots()
    draw(axes, 0.0)
    _, places, _, observed = grouped(link, _groups(fit, 40))
    axes.plot(places, observed, "o", color=_GREY, ms=3, label="means of equal groups", zorder=4)
    axes.set_ylabel(_mean_name(fit), parse_math=False)
    axes.legend(frameon=False)
    below.set_xlabel(f"index, in units of {fit.record.names[0]}", parse_math=False)
    return figure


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
    axes.set_xlabel(f"predicted {_mean_name(fit)}", parse_math=False)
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
            "callback, which fit uses for every method but logit and probit"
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


def _figure(fit: Fitted, width: float, height: float) -> Figure:
    figure = _Figure((width, height), layout="constrained")
    if fit.record.failure:
        figure.suptitle("NOT CONVERGED", color=_ORANGE, fontweight="bold")
    return figure


def _tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _groups(fit: Fitted, most: int) -> int:
    return max(4, min(most, round(math.sqrt(fit.record.nobs) / 3)))


def _mean_name(fit: Fitted) -> str:
    report = fit.report
    if report is None:
        return "mean outcome"
    return f"P({report.outcome} = {report.event})" if fit.binary else f"mean of {report.outcome}"
