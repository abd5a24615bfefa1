"""The optimizer's part of a checkpoint, which is also ``KMBGD.state_dict()["kmbgd"]``.

format, steps, failure
minibatches, minibatch_rows, table_steps: what the steps read; 0 where a file lacks them
update: None before the first step, or
    kind, bandwidth, steps
    equation: the fields in EQUATION
    state: the fields in UPDATES[kind]; an anchor has those in ANCHOR

Since format 2, `MonotoneIndexModel` adds two entries beside Lightning's own:

kernel: the layer's fit to a few fixed rows; without it, that of the one that ``smoothing`` names
positions: in one pass, where each process is in its loader

Since format 3, one pass over a formula's tables adds

history: ``after``, the fields of a `History`; and if the last table is unfinished, ``before``
    with the ``history`` and the ``record`` from before that table, unless it was the first

An "online" state of format 2 has sums and no sample; `optim/inheritance.py` makes up rows for it.
"""

from typing import Any

from torch_semiparam.formats import require_readable

FORMAT = 3

TALLIES = ("minibatches", "minibatch_rows", "table_steps")
EQUATION = (
    *("count", "centre", "box", "efficiency", "stretch", "heaped", "family", "span"),
    "least_penalty",
)
UPDATES = {
    "plain": ("curvature", "steps"),
    "sphere": ("curvature", "agreement", "steps"),
    "anchored": ("anchor", "unweighted", "since_anchor", "pilot_size"),
    "online": (
        *("reservoir", "reference", "replays", "repeats", "clusters", "mean"),
        *("fitted_rows", "started_rows", "due", "iterates", "trouble"),
    ),
}
ANCHOR = (
    *("point", "score", "damping", "moves", "changes", "grid", "preconditioner", "renewed_at"),
    *("distance", "least", "age", "idle", "slow", "vetted"),
)


def upgrade_optimizer(stored: dict[str, Any]) -> dict[str, Any]:
    """Return an optimizer's stored state in today's format."""
    version = stored.get("format", 1)
    require_readable(version, FORMAT, "this optimizer's state")
    return dict.fromkeys(TALLIES, 0) | (_from_format_1(stored) if version == 1 else stored)


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Migrate format 1, which kept the fields of every kind of update side by side."""
    new = {"format": FORMAT, "steps": old["steps"], "failure": old["failure"], "update": None}
    if not old["equation"]:
        return new
    kind, state = "plain", {"curvature": old["curvature"], "steps": old["steps"]}
    if old["turning"]["steps"]:
        kind, state = "sphere", old["turning"]
    elif old["anchor"]:
        # Its score belongs to an equation with no pilot; the next step takes a new one.
        kind = "anchored"
        state = {
            "anchor": None,
            "unweighted": None,
            "since_anchor": 0,
            "pilot_size": old["pilot_size"],
        }
    equation = {name: value for name, value in old["equation"].items() if name != "smoothing"}
    update = {"kind": kind, "bandwidth": old["bandwidth"], "steps": old["steps"]}
    return {**new, "update": {**update, "equation": equation, "state": state}}
