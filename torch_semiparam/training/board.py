"""Writing to TensorBoard: many scalars at once, charts with bands, and pictures."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torch_semiparam.smoothing.table import knot_points

_MOST_CHARTS = 64  # with bands; the browser draws them all at once
_NORMAL_95 = 1.959964
_GROUPS = 25  # of equally many rows, whose mean outcomes are drawn beside the link


def is_board(logger: Any) -> bool:
    return isinstance(logger, TensorBoardLogger)


def boards(trainer: Trainer) -> list[Any]:
    """The writers of the Trainer's TensorBoard loggers, on the process that writes."""
    loggers = trainer.loggers if trainer.is_global_zero else []
    return [logger.experiment for logger in loggers if isinstance(logger, TensorBoardLogger)]


def log_scalars(trainer: Trainer, scalars: dict[str, float], step: int) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            from tensorboard.compat.proto.summary_pb2 import Summary

            # One event for all tags, which keeps hundreds of coefficients cheap.
            values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
            logger.experiment._get_file_writer().add_summary(Summary(value=values), step)
        else:
            logger.log_metrics(scalars, step)


def _chart_tags(name: str) -> list[str]:
    # TensorBoard draws nothing for a series whose tag holds a parenthesis.
    plain = name.replace("(", "[").replace(")", "]")
    return [f"charts/{plain}/{line}" for line in ("iterate", "average", "lower", "upper")]


def lay_out_charts(board: Any, names: Sequence[str]) -> None:
    """Under Custom Scalars, one chart a coefficient: its path, its average, and the band."""
    from tensorboard.compat.proto.summary_pb2 import Summary
    from tensorboard.plugins.custom_scalar import layout_pb2, metadata
    from tensorboard.util.tensor_util import make_tensor_proto

    def chart(name: str) -> Any:
        path, average, lower, upper = _chart_tags(name)
        series = layout_pb2.MarginChartContent.Series
        both = [
            series(value=average, lower=lower, upper=upper),
            series(value=path, lower=path, upper=path),
        ]
        return layout_pb2.Chart(title=name, margin=layout_pb2.MarginChartContent(series=both))

    charts = [chart(name) for name in reversed(names[:_MOST_CHARTS])]  # it shows the last first
    title = "Paths, with their average and its 95% band"
    layout = layout_pb2.Layout(category=[layout_pb2.Category(title=title, chart=charts)])
    value = Summary.Value(
        tag=metadata.CONFIG_SUMMARY_TAG,
        tensor=make_tensor_proto(layout.SerializeToString()),
        metadata=metadata.create_summary_metadata(),
    )
    board._get_file_writer().add_summary(Summary(value=[value]), 0)


def chart_points(
    names: Sequence[str], beta: Tensor, average: Tensor, errors: Tensor | None
) -> dict[str, float]:
    """One step of each chart. Its lines must share their steps, so an unknown band has no width."""
    half = 0 if errors is None else _NORMAL_95 * errors.cpu().nan_to_num(0, 0)
    lines = torch.stack([beta, average, average - half, average + half], 1)[:_MOST_CHARTS]
    return {
        tag: value
        for name, values in zip(names, lines.tolist(), strict=False)
        for tag, value in zip(_chart_tags(name), values, strict=True)
    }


def draw_link(board: Any, parts: Mapping[str, Any], step: int) -> None:
    """From a `Link`'s buffers: the link over the middle 99% of the rows, and mean outcomes."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    table, mass, observed = (parts[name].cpu().double() for name in ("table", "mass", "observed"))
    index = float(parts["location"]) + float(parts["scale"]) * knot_points(table)
    below = mass.cumsum(0)
    shown = (below >= 0.005) & (below - mass <= 0.995)
    group = ((below - mass / 2) * _GROUPS).long().clamp(0, _GROUPS - 1)
    sums = table.new_zeros(3, _GROUPS)
    sums.index_add_(1, group, torch.stack([mass, mass * index, observed]) * shown)

    figure = Figure(figsize=(5, 3.4), dpi=100)
    axes = figure.add_axes((0.14, 0.15, 0.83, 0.76))
    axes.plot(index[shown], table[shown], label="link")
    axes.plot(sums[1] / sums[0], sums[2] / sums[0], "k.", label="mean outcome")
    axes.set(xlabel="index", ylabel="E[y | index]", title=f"step {step:,}")
    axes.legend(loc="lower right", frameon=False)
    (canvas := FigureCanvasAgg(figure)).draw()
    picture = torch.frombuffer(bytearray(canvas.buffer_rgba()), dtype=torch.uint8)
    board.add_image("link", picture.view(340, 500, 4)[..., :3], step, dataformats="HWC")


def escaped(text: str) -> str:
    """``text`` with nothing left in it that Markdown or HTML would act on."""
    return re.sub(r"[^\w .,:=()-]|_", lambda found: f"&#{ord(found.group())};", text)
