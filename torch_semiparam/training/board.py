"""Writing to TensorBoard: many scalars at once, charts with bands, and pictures."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torch_semiparam.smoothing.table import knot_points

_MOST_CHARTS = 64  # with bands; the browser draws them all at once
_CHARTS = {"bands": "Averages with 95% bands", "paths": "The same beside the iterates"}
_NORMAL_95 = 1.959964
_GROUPS = 25  # of equally many rows, whose mean outcomes are drawn beside the link


def is_board(logger: Any) -> bool:
    return isinstance(logger, TensorBoardLogger)


def boards(trainer: Trainer) -> list[Any]:
    """Return the writers of the Trainer's TensorBoard loggers, on the process that writes."""
    loggers = trainer.loggers if trainer.is_global_zero else []
    return [logger.experiment for logger in loggers if isinstance(logger, TensorBoardLogger)]


def log_scalars(trainer: Trainer, scalars: dict[str, float], step: int) -> None:
    """Send the scalars to each of the Trainer's loggers."""
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            _write(logger.experiment, scalars, step)
        else:
            logger.log_metrics(scalars, step)


def _write(board: Any, scalars: dict[str, float], step: int) -> None:
    from tensorboard.compat.proto.summary_pb2 import Summary

    # One event for all tags, which keeps hundreds of coefficients cheap.
    values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
    board._get_file_writer().add_summary(Summary(value=values), step)


class Charts:
    """Under Custom Scalars, each coefficient's average with its band: alone, and beside its path.

    TensorBoard gives each run one colour, so the paths go to a run of their own, ``iterates``.
    A chart has one series, since one with more reports "Missing Tags" for every other model's run.
    """

    def __init__(self, board: Any, names: Sequence[str], model: str) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary
        from tensorboard.plugins.custom_scalar import layout_pb2, metadata
        from tensorboard.util.tensor_util import make_tensor_proto

        self._board, self._names = board, names[:_MOST_CHARTS]
        self._paths = type(board)(f"{board.get_logdir()}/iterates")

        def chart(group: str, name: str) -> Any:
            value, lower, upper = _tags(group, name)
            series = layout_pb2.MarginChartContent.Series(value=value, lower=lower, upper=upper)
            margin = layout_pb2.MarginChartContent(series=[series])
            return layout_pb2.Chart(title=name, margin=margin)

        categories = [
            layout_pb2.Category(
                title=f"{title}: {model}",
                chart=[chart(group, name) for name in reversed(self._names)],  # last shows first
            )
            for group, title in _CHARTS.items()
        ]
        value = Summary.Value(
            tag=metadata.CONFIG_SUMMARY_TAG,
            tensor=make_tensor_proto(layout_pb2.Layout(category=categories).SerializeToString()),
            metadata=metadata.create_summary_metadata(),
        )
        board._get_file_writer().add_summary(Summary(value=[value]), 0)

    def add(
        self, step: int, beta: Tensor, average: Tensor, errors: Tensor | None, burnt_in: bool
    ) -> None:
        """Add a step. A series' lines must share their steps, so an unknown band has no width."""
        half = 0 if errors is None else _NORMAL_95 * errors.cpu().nan_to_num(0, 0)
        band = [average, average - half, average + half]
        # Burn-in is left out of the first charts, or it would set their scale.
        alone = self._points("bands", band) if burnt_in else {}
        _write(self._board, self._points("paths", band) | alone, step)
        _write(self._paths, self._points("paths", [beta] * 3), step)

    def _points(self, group: str, lines: list[Tensor]) -> dict[str, float]:
        by_name = zip(self._names, torch.stack(lines, 1)[:_MOST_CHARTS].tolist(), strict=False)
        return {
            tag: value
            for name, values in by_name
            for tag, value in zip(_tags(group, name), values, strict=True)
            if all(map(math.isfinite, values))
        }

    def close(self) -> None:
        self._paths.close()


def _tags(group: str, name: str) -> list[str]:
    # TensorBoard draws nothing for a series whose tag holds a parenthesis.
    plain = name.replace("(", "[").replace(")", "]")
    return [f"charts/{group}/{plain}/{line}" for line in ("value", "lower", "upper")]


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a table for the Text tab, with its cells `escaped`."""
    lines = [" | ".join(escaped(str(cell)) for cell in row) for row in [header, *rows]]
    lines.insert(1, "|".join(["---"] * len(header)))
    return "\n".join(f"| {line} |" for line in lines)


def draw_link(board: Any, parts: Mapping[str, Any], step: int) -> None:
    """Draw the link over the middle 99% of the rows, and mean outcomes, from a `Link`'s buffers."""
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
    """Return ``text`` with nothing left in it that Markdown or HTML would act on."""
    return re.sub(r"[^\w .,:=()-]|_", lambda found: f"&#{ord(found.group())};", text)
