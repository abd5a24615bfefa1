"""``effects``: a saved model's average effects or predictions over the rows of a file."""

from __future__ import annotations

import csv
from contextlib import suppress
from typing import Any

import torch_semiparam as tsp
from torch_semiparam.cli import saved
from torch_semiparam.cli.console import Status, plain_warnings
from torch_semiparam.cli.parsing import refuse_repeats
from torch_semiparam.cli.tables import FORMATS, check_target, write_report
from torch_semiparam.data.columns.headers import Headers
from torch_semiparam.data.files import Source, open_source


def run(arguments: list[str]) -> Status:
    examples = {"--variables": "age income", "--by": "sex region", "--at": "age=30,60 sex=F"}
    refuse_repeats(arguments, examples)
    given = saved.parse("effects", arguments)
    check_target(given.out, tuple(FORMATS), data=given.FILE)
    if given.predictions and (given.variables or given.method):
        raise tsp.DataError("--variables and --method are for effects; leave out --predictions")

    with plain_warnings():
        result, read = saved.load(given)
        rows = open_source(given.FILE, read)
        at = _settings(given.at or [], result, rows)
        options = {"alpha": given.alpha, "by": given.by, "at": at}
        if given.predictions:
            table = result.average_predictions(rows, **options)
        else:
            method: Any = given.method or "dydx"
            table = result.marginal_effects(rows, given.variables, method=method, **options)
        write_report(table, given.out)
    return Status.OK if result.converged else Status.NOT_CONVERGED


def _settings(texts: list[str], result: tsp.Result, rows: Source) -> dict[str, list[Any]]:
    """Turn ``age=30,60`` into ``{"age": [30, 60]}``. Quotes keep a comma inside a value."""
    settings, variables = dict[str, list[Any]](), result._fit.encoding.variables
    for text in texts:
        name, _, values = text.partition("=")
        if not name or not values or name in settings:
            raise tsp.DataError(f"--at takes each name once, as in age=30,60; not {text!r}")
        levels = variables[name].levels if name in variables else []
        spelt = {str(level): level for level in levels}
        header = Headers(rows.columns).find(name)
        cells = map(str.strip, next(csv.reader([values])))
        settings[name] = [spelt[c] if c in spelt else _value(rows, header, c) for c in cells]
    return settings


def _value(rows: Source, column: str | None, text: str) -> Any:
    """Read a value as the file's column is read, or else as Python writes numbers."""
    with suppress(ValueError):
        return int(text)
    if column is not None and (value := rows.read_value(column, text)) is not None:
        return value
    with suppress(ValueError):
        return float(text)
    return text
