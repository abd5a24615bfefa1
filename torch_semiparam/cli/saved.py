"""What the commands that apply a saved model to a file share."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch_semiparam as tsp
from torch_semiparam.cli.folder import MODEL
from torch_semiparam.cli.parsing import parser_of


def parse(command: str, arguments: list[str]) -> Any:
    parser = parser_of(command)
    given = parser.parse_args(arguments)
    if given.alpha is not None and not 0 < given.alpha < 1:
        parser.error(f"--alpha must be between 0 and 1, not {given.alpha}")
    return given


def load(given: Any) -> tuple[tsp.Result, tsp.ReadOptions]:
    model = Path(given.MODEL).expanduser()
    read = tsp.ReadOptions(**given.read.as_dict())
    result = tsp.load(model / MODEL if model.is_dir() else model)
    if isinstance(result, tsp.SelectionResult):
        raise tsp.DataError(f"{model} is a selection model; apply it from Python, with load")
    return result, read
