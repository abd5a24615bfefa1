"""``simulate``: a table to try the other commands on."""

from typing import get_args

import torch_semiparam as tsp
from torch_semiparam.cli.console import Status
from torch_semiparam.cli.parsing import parser_of
from torch_semiparam.cli.tables import check_target, write_table
from torch_semiparam.simulation import Errors


def run(arguments: list[str]) -> Status:
    parser = parser_of("simulate")
    given = parser.parse_args(arguments)
    if given.ROWS < 1 or given.seed < 0:
        parser.error("ROWS must be at least 1, and --seed at least 0")
    if given.errors not in get_args(Errors):
        parser.error(f"--errors must be one of {', '.join(get_args(Errors))}, not {given.errors!r}")
    check_target(given.out)
    write_table(tsp.simulate(given.ROWS, given.errors, given.seed), given.out)
    return Status.OK
