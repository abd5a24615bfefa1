"""Reading a saved model of either kind."""

from __future__ import annotations

import os
from typing import Any

from torch_semiparam.results import storage
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.result import Result
from torch_semiparam.results.selection import SelectionResult


def load(path: str | os.PathLike[str]) -> Any:
    """Read what ``save`` wrote: a `Result` or a `SelectionResult`. No code in the file is run.

    Raises:
        DataError: the file is missing, damaged, or from a newer version of the package.
    """
    result, *first_step = map(_result, storage.read(path))
    return SelectionResult(first_step[0], result) if first_step else result


def _result(fit: Fitted) -> Result:
    result = Result(fit.module, fit.record)
    result._fit = fit
    return result
