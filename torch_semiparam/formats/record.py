"""The facts about a run that are not tensors, as JSON in a checkpoint and a saved model."""

import json
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from torch_semiparam.formats import checkpoint, require_readable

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
# Since format 2 or 3, each with what it is for an older file.
ADDED: dict[str, Any] = {
    "minibatches": 0,
    "batch_size": 0,
    "passes": 0.0,
    "averaged": 0,
    "degrees": None,
    "normalised": True,
    "log_likelihood": None,
    "selection": None,
    "penalty": None,
}


def upgrade(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of today's `Record`, from a stored one of any format."""
    added = {name: stored.get(name, deepcopy(older)) for name, older in ADDED.items()}
    return {name: stored[name] for name in REQUIRED} | added


@dataclass
class Record:
    """Plain JSON, kept in the module's state so that checkpoints and spawned runs carry it.

    Attributes:
        encoding: an `Encoding` as a dict, or None for a user's own loader; ``report`` likewise.
        fingerprint: sums over the table, which a resumed run must find again.
        failure: why the coefficients are not the estimate, or None if they are.
        distance: from them to the full-sample root, in standard errors, if known.
        minibatches: the steps that were taken on a minibatch, and ``batch_size`` their mean rows.
        passes: the rows that all steps read, over ``nobs``.
        averaged: the iterates whose mean is the estimate.
        variance: how the standard errors were estimated, in words.
        normalised: False for the raw coefficients of a known link, none of which is fixed.
        selection: for the outcome equation of a selection model, the fields of a `SelectionTerm`.
        penalty: under a ridge, its size for the covariates and for each set of fixed effects.
        degrees: with clusters, the fields of a `Degrees`: the tests' degrees of freedom.
        paths: ``steps``, and for each the free ``coefficients`` and their running ``averages``.
    """

    names: list[str] = field(default_factory=list)
    method: str = "kmbgd"
    efficient: bool = False
    encoding: dict[str, Any] | None = None
    report: dict[str, Any] | None = None
    fingerprint: list[float] = field(default_factory=list)
    nobs: int = 0
    failure: str | None = "has not finished"
    distance: float | None = None
    bandwidth: float | None = None
    steps: int = 0
    burn_in: int | None = None
    minibatches: int = 0
    batch_size: int = 0
    passes: float = 0.0
    averaged: int = 0
    variance: str | None = None
    degrees: dict[str, Any] | None = None
    normalised: bool = True
    log_likelihood: float | None = None
    selection: dict[str, Any] | None = None
    penalty: dict[str, float] | None = None
    notes: list[str] = field(default_factory=list)
    data_warnings: list[str] = field(default_factory=list)
    fit_warnings: list[str] = field(default_factory=list)
    paths: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        return self.data_warnings + self.fit_warnings

    def to_json(self) -> str:
        fields = {"format": checkpoint.FORMAT, **vars(self)}
        return json.dumps(fields, default=lambda number: number.item())  # NumPy's


def read_record(text: str) -> Record:
    """Return the `Record` in a checkpoint's JSON, of any format."""
    stored = json.loads(text)
    require_readable(stored["format"], checkpoint.FORMAT, "this checkpoint")
    return Record(**upgrade(stored))
