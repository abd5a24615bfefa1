"""The account of what was read, used and dropped."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import dataclass, field, fields
from typing import Any, Literal

OutcomeKind = Literal["binary", "count", "continuous", "ordered"]


@dataclass(frozen=True)
class Report:
    """What became of a table, over all processes.

    Attributes:
        nobs: the rows used, or with ``freq_weights`` or ``trials`` their observations.
        event: for a binary outcome, the label coded as 1.
        dropped_rows: counts by reason, which add up to ``rows_read`` less the rows used.
        dropped_levels: by term, the groups dropped because their outcome never varies.
        dropped_columns: why each was dropped, as in ``"collinear with 'x1'"``.
        clusters: the number of clusters of each way.
        warnings: the texts to warn the user with.
        exposure: its name. The rows then hold ``y / exposure``, and weigh that much more.
        categories: for an ordered outcome, the fields of its `Categories`.
        strata: its name, and ``strata_count`` their number.
        first_stage: for each endogenous column, its name as ``endogenous`` and that of its
            ``residual``; the ``instruments`` with their ``coefficients`` and robust or clustered
            ``std_errors``; the classical ``f`` with its ``degrees_of_freedom``; the ``robust_f``,
            or None with too few clusters; and the ``conditional_f``, given the other ones.
    """

    outcome: str
    kind: OutcomeKind
    event: str | None
    rows_read: int
    nobs: int
    dropped_rows: dict[str, int] = field(default_factory=dict)
    dropped_levels: dict[str, list[str]] = field(default_factory=dict)
    dropped_columns: dict[str, str] = field(default_factory=dict)
    weights: str | None = None
    clusters: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    exposure: str | None = None
    first_stage: list[dict[str, Any]] = field(default_factory=list)
    strata: str | None = None
    strata_count: int = 0
    freq_weights: str | None = None
    trials: str | None = None
    categories: dict[str, Any] | None = None

    @property
    def is_collapsed(self) -> bool:
        """Whether a row stands for several observations."""
        return bool(self.freq_weights or self.trials)

    def to_dict(self) -> dict[str, Any]:
        # `asdict` would visit each of what may be a million dropped levels.
        return {f.name: copy(getattr(self, f.name)) for f in fields(self)} | {
            "dropped_levels": {term: list(labels) for term, labels in self.dropped_levels.items()},
            "first_stage": deepcopy(self.first_stage),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Report:
        return cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})


@dataclass
class Findings:
    """The parts of a `Report` that the checks add to as they go."""

    dropped_rows: Counter[str] = field(default_factory=Counter)
    dropped_levels: dict[str, list[str]] = field(default_factory=dict)
    dropped_columns: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
