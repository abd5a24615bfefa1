"""Deciding what kind of outcome a table has, and coding a binary one as 0 and 1."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from torch_semiparam.data.columns.roles import Roles
from torch_semiparam.data.columns.types import counted, scalar
from torch_semiparam.data.report import Findings, OutcomeKind
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError, listing

# Pairs whose second member is the event without being asked.
_WORDS = [("no", "yes"), ("false", "true"), ("n", "y"), ("f", "t")]
_NUMBERS = [(0.0, 1.0), (1.0, 2.0), (-1.0, 1.0)]
_MOST_CODES = 5  # stray values, up to which an outcome may be binary with codes for missing answers
_FIRST_ROWS = 4096  # of a block, in which most counts already show more values than that


def code_outcome(
    rows: EditableRows, roles: Roles, positive: Any, found: Findings
) -> tuple[OutcomeKind, str | None]:
    """Recode the outcome where it is binary; return its kind and the label of the event."""
    flags = rows.group.gather((roles.labelled, roles.boolean))
    if len({labelled for labelled, _ in flags}) > 1:
        raise roles.mixed_outcome()
    if roles.labelled:
        return "binary", _code_labels(rows, roles, positive)
    values, whole = _profile(rows)
    if roles.trials is not None and positive is not None:
        raise DataError("with trials= the outcome counts successes, so positive= does not apply")
    if roles.exposure is not None:
        if positive is not None:
            raise DataError(
                "with an exposure the outcome is a count, so positive= does not apply; write the "
                f"outcome as I({roles.outcome} == {positive!r})"
            )
        if len(values) == 1:
            raise _constant(f"{roles.outcome} / {roles.exposure}", values[0])
        return "count" if all(rows.group.gather(roles.whole)) else "continuous", None
    if len(values) > 2:
        if positive is not None:
            raise _not_binary(roles.outcome, "more than two values", positive)
        if whole:
            found.warnings += _stray_codes(rows, roles.outcome)
        return "count" if whole and values[0] >= 0 else "continuous", None
    boolean = all(boolean for _, boolean in flags)
    labels = [bool(v) if boolean else int(v) if v.is_integer() else v for v in values]
    if len(values) == 1:
        raise _constant(roles.outcome, labels[0])
    if positive is None and tuple(values) in _NUMBERS:
        event = values[1]
    elif (event := _as_number(positive)) not in values:
        raise _which(roles.outcome, labels, positive)
    if values != [0, 1] or event != 1:
        rows.map(lambda batch: replace(batch, y=(batch.y == event).double()))
    return "binary", str(labels[values.index(event)])


def _profile(rows: EditableRows) -> tuple[list[float], bool]:
    """Return the outcome's values (only some, if it has over two), and whether all are whole."""
    values: set[float] = set()
    whole = True
    for block in rows.blocks():
        y = block.y.cpu().numpy()
        low, high = float(y.min()), float(y.max())
        between = (y != low) & (y != high)
        values |= {low, high}
        whole = whole and low.is_integer() and high.is_integer()
        if between.any():
            values.add(float(y[between.argmax()]))
            whole = whole and bool((y == y.round()).all())
        if len(values) > 2 and not whole:
            break
    gathered = rows.group.gather((values, whole))
    return sorted(set().union(*(v for v, _ in gathered))), all(w for _, w in gathered)


def _stray_codes(rows: EditableRows, name: str) -> list[str]:
    """Return a warning if the outcome is binary but for codes, such as 9 for "don't know"."""
    counts: Counter[float] = Counter()
    for block in rows.blocks():
        y = block.y.cpu().numpy()
        own = pd.unique(y[:_FIRST_ROWS])
        own = own if len(own) > 2 + _MOST_CODES else pd.unique(y)
        counts.update({v: int((y == v).sum()) for v in own[: 3 + _MOST_CODES].tolist()})
        if len(counts) > 2 + _MOST_CODES:
            break
    counts = sum(rows.group.gather(counts), Counter())
    for low, high in _NUMBERS:
        strays = sorted(set(counts) - {low, high})
        if not (counts[low] and counts[high]) or len(strays) > _MOST_CODES:
            continue
        rest = sum(counts[value] for value in strays)
        # The tail of a count goes on from its common values; codes stand apart, or below 0.
        apart = all(value < 0 or value > high + 3 for value in strays)
        # Poisson's third value has half of `second² / first` rows, and a longer tail has more.
        rare = 20 * rest < counts[high] * min(1, counts[high] / counts[low])
        if apart or rare:
            return [
                f"the outcome {name!r} is {low:g} or {high:g} but for {counted(rest, 'row')} with "
                f"{listing(map(int, strays))}, so it is fitted as a number; if these are codes for "
                "a missing answer, set them to missing"
            ]
    return []


def _code_labels(rows: EditableRows, roles: Roles, positive: Any) -> str:
    """Code an outcome of two labels as 0 and 1, and return the label of the event."""
    name, book = roles.outcome, roles.labels
    size = len(book.labels)
    counts = sum(torch.bincount(block.y.long(), minlength=size) for block in rows.blocks())
    used = book.labels[torch.as_tensor(counts).cpu().numpy() > 0]
    pooled = sorted(str(scalar(label)) for part in rows.group.gather(used) for label in part)
    spelt = {_fold(label): label.strip() for label in pooled}
    keys, labels = sorted(spelt), [spelt[key] for key in sorted(spelt)]
    if len(keys) == 1:
        raise _constant(name, labels[0])
    if len(keys) > 2:
        example = labels[-1] if positive is None else positive
        error = _not_binary(name, f"{len(keys):,} labels ({listing(labels)})", example)
        codes = f"; for its codes, write I({name})" * bool(roles.codes)
        raise DataError(f"{error}{codes}; for categories with an order, pass outcome='ordered'")
    event = _fold(positive)
    coded = {roles.codes[spelt[key]]: key for key in keys if spelt[key] in roles.codes}
    # Words go before codes, since surveys often code yes as 1 and no as 2.
    if tuple(keys) in _WORDS and (positive is None or positive in (True, False)):
        event = keys[positive is None or bool(positive)]
    elif positive is None and tuple(sorted(coded)) in _NUMBERS:
        event = coded[max(coded)]
    elif event not in keys and _as_number(positive) in coded:
        event = coded[_as_number(positive)]
    elif positive is None or event not in keys:
        raise _which(name, labels, positive)
    lookup = torch.tensor([_fold(label) == event for label in book.labels], dtype=torch.float64)
    rows.map(lambda batch: replace(batch, y=lookup.to(batch.y.device)[batch.y.long()]))
    return spelt[event]


def _fold(label: Any) -> str:
    return str(label).strip().casefold()


def _as_number(positive: Any) -> float:
    try:
        return float({"true": 1, "false": 0}.get(_fold(positive), positive))
    except (TypeError, ValueError):
        return float("nan")


def _constant(name: str, label: Any) -> DataError:
    return DataError(
        f"the outcome {name!r} is constant: it is {listing([label])} in every usable row, so there "
        "is nothing to explain; check the column and the rows dropped for missing values"
    )


def _which(name: str, labels: list[Any], positive: Any) -> DataError:
    wrong = "" if positive is None else f", not {positive!r}"
    first, second = (listing([label]) for label in labels)
    return DataError(
        f"the outcome {name!r} takes the values {first} and {second}{wrong}; say which is the "
        f"event with positive={first} or positive={second}"
    )


def _not_binary(name: str, what: str, example: Any) -> DataError:
    return DataError(
        f"the outcome {name!r} has {what}, but positive= and text labels need exactly two; for "
        f"one value against the rest, write the outcome as I({name} == {listing([example])})"
    )
