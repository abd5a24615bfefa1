"""``predict``: a saved model on new rows."""

from contextlib import suppress

import pandas as pd

from torch_semiparam.cli import saved
from torch_semiparam.cli.console import Status, plain_warnings
from torch_semiparam.cli.tables import check_target, write_table


def run(arguments: list[str]) -> Status:
    given = saved.parse("predict", arguments)
    check_target(given.out, data=given.FILE)
    exposure = given.exposure
    with suppress(TypeError, ValueError):
        exposure = float(exposure)

    with plain_warnings():
        result, read = saved.load(given)
        options = {"alpha": given.alpha, "exposure": exposure, "kind": given.kind}
        options |= {"q": given.q, "at": given.at, "unseen": given.unseen}
        means = result.predict(given.FILE, read=read, **options)
        table = pd.DataFrame(means).rename(columns=str)
        # Alone in its row, a missing prediction would be a blank line, which readers skip.
        table.insert(0, "row", range(1, len(table) + 1))
        write_table(table, given.out)
    return Status.OK if result.converged else Status.NOT_CONVERGED
