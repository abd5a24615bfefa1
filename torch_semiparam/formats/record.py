"""The facts about a run that are not tensors, as JSON in a checkpoint and a saved model."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

# In every format.
REQUIRED = (
    "names",
    "method",
    "efficient",
    "encoding",
    "report",
    "fingerprint",
    "nobs",
    "failure",
    "distance",
    "bandwidth",
    "steps",
    "burn_in",
    "variance",
    "notes",
    "data_warnings",
    "fit_warnings",
    "paths",
)
# Since format 2, each with what it is for an older file.
ADDED: dict[str, Any] = {
    "minibatches": 0,
    "batch_size": 0,
    "passes": 0.0,
    "averaged": 0,
}


def upgrade(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of today's `Record`, from a stored one of any format."""
    added = {name: stored.get(name, deepcopy(older)) for name, older in ADDED.items()}
    return {name: stored[name] for name in REQUIRED} | added
