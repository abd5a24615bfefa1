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
from torch_semiparam.data.files import open_source


def run(arguments: list[str]) -> Status:
    examples = {"--variables": "age income", "--by": "sex region", "--at": "age=30,60 sex=F"}
    refuse_repeats(arguments, examples)
    given = saved.parse("effects", arguments)
    check_target(given.out, tuple(FORMATS))
    if given.predictions and (given.variables or given.method):
        raise tsp.DataError("--variables and --method are for effects; leave out --predictions")

    with plain_warnings():
        result, read = saved.load(given)
        rows = open_source(given.FILE, read)
        options = {"alpha": given.alpha, "by": given.by, "at": _settings(given.at or [], result)}
        if given.predictions:
            table = result.average_predictions(rows, **options)
        else:
            method: Any = given.method or "dydx"
            table = result.marginal_effects(rows, given.variables, method=method, **options)
        write_report(table, given.out)
    return Status.OK if result.converged else Status.NOT_CONVERGED


def _settings(texts: list[str], result: tsp.Result) -> dict[str, list[Any]]:
    """``{"age": [30, 60]}`` from ``age=30,60``. Quotes keep a comma inside a label."""
    settings, variables = dict[str, list[Any]](), result._fit.encoding.variables
    for text in texts:
        name, _, values = text.partition("=")
        if not name or not values or name in settings:
            raise tsp.DataError(f"--at takes each name once, as in age=30,60; not {text!r}")
        levels = variables[name].levels if name in variables else []
        spelt = {str(level): level for level in levels}
        settings[name] = [spelt.get(v, _number(v)) for v in next(csv.reader([values]))]
    return settings


def _number(text: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
