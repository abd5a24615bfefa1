"""``selection``: a two-step selection model, from a file and two formulas."""

from __future__ import annotations

import sys
from contextlib import redirect_stdout

import torch_semiparam as tsp
from torch_semiparam.cli.console import Status, plain_warnings, show
from torch_semiparam.cli.parsing import parser_of, refuse_repeats
from torch_semiparam.cli.tables import FORMATS, check_target, write_report

_OPTIONS = ("normalize", "method", "efficient", "weights", "cluster", "strata", "freq_weights")


def run(arguments: list[str]) -> Status:
    refuse_repeats(arguments, {"--cluster": "firm year"})
    given = parser_of("selection").parse_args(arguments)
    check_target(given.out, tuple(FORMATS), data=given.FILE)
    check_target(given.save, (".tsp",), "--save")
    options = {name: given[name] for name in (*_OPTIONS, "vcov", "positive", "seed")}
    options |= {"read": tsp.ReadOptions(**given.read.as_dict()), "progress": sys.stderr.isatty()}
    with plain_warnings():
        with redirect_stdout(sys.stderr):
            result = tsp.fit_selection(given.selection, given.outcome, given.FILE, **options)
        if given.save:
            result.save(given.save)
        if given.out:
            write_report(result.summary(), given.out)
        show(f"{result.selection!r}\n\n{result!r}")
    return Status.OK if result.converged else Status.NOT_CONVERGED
