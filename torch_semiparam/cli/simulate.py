"""``simulate``: a table to try the other commands on."""

from typing import get_args

import torch_semiparam as tsp
from torch_semiparam.cli.console import Status
from torch_semiparam.cli.parsing import new_parser
from torch_semiparam.cli.tables import OUT_HELP, check_target, write_table
from torch_semiparam.simulation import Errors


def run(arguments: list[str]) -> Status:
    parser = new_parser("simulate", "ROWS [options]", "Draw y = 1(x0 + x'b > u), with x0 to x9.")
    parser.add_argument("ROWS", type=int, help="the number of rows")
    parser.add_argument("--errors", choices=get_args(Errors), default="cauchy", help="the law of u")
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same table")
    parser.add_argument("--out", metavar="FILE", help=OUT_HELP)
    given = parser.parse_args(arguments)
    if given.ROWS < 1 or given.seed < 0:
        parser.error("ROWS must be at least 1, and --seed at least 0")
    check_target(given.out)
    write_table(tsp.simulate(given.ROWS, given.errors, given.seed), given.out)
    return Status.OK
