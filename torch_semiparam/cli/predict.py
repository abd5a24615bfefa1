"""``predict``: a saved model on new rows."""

from pathlib import Path

import pandas as pd

import torch_semiparam as tsp
from torch_semiparam.cli.console import Status, plain_warnings
from torch_semiparam.cli.folder import MODEL
from torch_semiparam.cli.parsing import new_parser
from torch_semiparam.cli.tables import OUT_HELP, check_target, write_table


def run(arguments: list[str]) -> Status:
    parser = new_parser("predict", "MODEL FILE [options]", "Predict the outcome's mean, by row.")
    parser.add_argument("MODEL", help="a saved model, or the folder that fit --out wrote")
    parser.add_argument("FILE", help="a table with the model's covariates")
    parser.add_argument("--alpha", type=float, help="add a confidence band: 0.05 gives 95%%")
    parser.add_argument("--out", metavar="FILE", help=OUT_HELP)
    parser.add_class_arguments(tsp.ReadOptions, "read")
    given = parser.parse_args(arguments)
    if given.alpha is not None and not 0 < given.alpha < 1:
        parser.error(f"--alpha must be between 0 and 1, not {given.alpha}")
    check_target(given.out)
    if given.out is not None and Path(given.out).resolve() == Path(given.FILE).resolve():
        parser.error(f"--out would overwrite the data in {given.FILE}; choose another name")

    with plain_warnings():
        model = Path(given.MODEL)
        result = tsp.load(model / MODEL if model.is_dir() else model)
        read = tsp.ReadOptions(**given.read.as_dict())
        table = pd.DataFrame(result.predict(given.FILE, alpha=given.alpha, read=read))
        # Alone in its row, a missing prediction would be a blank line, which readers skip.
        table.insert(0, "row", range(1, len(table) + 1))
        write_table(table, given.out)
    return Status.OK if result.converged else Status.NOT_CONVERGED
