"""Any loader, made to give each row once and to resume where a checkpoint left it."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.data import sized_len
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from torch_semiparam.core.group import Group
from torch_semiparam.errors import DataError
from torch_semiparam.training import samplers

_END = object()


class OnePass:
    """A wrapper that gives a loader's rows once, and knows where the last step left off.

    Rows of a dataset come once each, over all processes and all resumptions. A process whose rows
    run out early repeats its last minibatch as padding, so that all take the same number of steps.

    Args:
        split: the Trainer would have split a dataset between the processes.
        limit: the most minibatches in the pass, those before a resumption included.
        state: each process's `position`, from a checkpoint.
        known: whether that came from the same rows; None if only the loader can tell.
    """

    def __init__(
        self,
        loader: Any,
        group: Group,
        *,
        split: bool,
        limit: int | None,
        state: list[dict[str, Any]] | None,
        known: bool | None,
    ) -> None:
        self.source = self.loader = loader
        self.group, self.taken, self.finished = group, 0, False
        self.stateful = hasattr(loader, "state_dict") and hasattr(loader, "load_state_dict")
        self._ahead: deque[tuple[bool, Any]] = deque()
        self._loader_state: Any = None
        self._keys: list[np.ndarray] | None = None
        self._ended, self.is_real = False, True
        if state and len(state) != group.size and not state[0]["finished"]:
            raise DataError(
                f"the checkpoint was written in mid-stream by {len(state)} processes; resume it "
                f"with as many, not {group.size}"
            )
        own = state[group.rank % len(state)] if state else None
        if self.stateful:
            if own and own["loader"] and (not own["finished"] if known is None else known):
                self._loader_state, self.taken = own["loader"], own["taken"]
                loader.load_state_dict(own["loader"])
        elif samplers.is_indexed(loader):
            self._choose_rows(samplers.shares_dataset(loader, group, split), own, state or [])
        self._before = self.taken
        self._limit = None if limit is None else max(0, limit - self.taken)
        length = sized_len(self.loader)
        if length is not None and self.stateful:
            length = max(0, length - self.taken)
        lengths = group.gather(length)
        self._length = None if None in lengths else max(lengths)  # type: ignore[type-var]

    def _choose_rows(self, shared: bool, own: dict[str, Any] | None, state: list[Any]) -> None:
        """Replace the loader by one of the dataset's rows that no earlier run has given."""
        self._seen = np.zeros(len(self.source.dataset), bool)
        length = own["length"] if own and own["seen"] is not None else math.inf
        same = own and length <= len(self._seen)
        if own and same and samplers.identity(self.source, own["length"]) == own["identity"]:
            for part in state if shared else [own]:
                bits = np.unpackbits(part["seen"].cpu().numpy(), count=part["length"])
                self._seen[: len(bits)] |= bits.astype(bool)
            self.taken = 0 if own["finished"] else own["taken"]
        self._keys = samplers.one_pass(self.source, self.group, shared, self._seen)
        self.loader = samplers.reloaded(self.source, self._keys)

    def __bool__(self) -> bool:
        return True  # or `__len__` would decide, which may raise

    def __len__(self) -> int:
        if self._length is None:
            raise TypeError("the stream has no known length")
        return self._length if self._limit is None else min(self._length, self._limit)

    def __iter__(self) -> Iterator[Any]:
        batches, last = islice(self.loader, self._limit), _END
        while not self._ended:
            batch = next(batches, _END)
            has_rows = self.group.gather(batch is not _END)
            if not any(has_rows):
                self._ended = True
                return
            if not all(has_rows) and any(self.group.gather(batch is _END and last is _END)):
                raise DataError("a process has no rows; give each a part of the stream")
            if batch is not _END:
                # Lightning reads a stream of unknown length one minibatch ahead.
                ahead = self._length is None
                last = apply_to_collection(batch, (Tensor, np.ndarray), _copy) if ahead else batch
            self._ahead.append((batch is not _END, self.stateful and _copied_state(self.loader)))
            yield last

    def advance(self) -> None:
        """Note that the next minibatch has reached its step, and whether it ``is_real``."""
        self.is_real, self._loader_state = self._ahead.popleft()
        if self.is_real and self._keys is not None:
            self._seen[self._keys[self.taken - self._before]] = True
        self.taken += 1
        steps = self.taken - self._before
        ran_out = self._ended and not self._ahead and steps != self._limit
        self.finished = ran_out or steps == self._length

    def position(self) -> dict[str, Any]:
        """Return where this process is in its loader, for a checkpoint."""
        state: dict[str, Any] = {"taken": self.taken, "loader": self._loader_state, "seen": None}
        state["finished"] = self.finished or self._length == 0
        if self._keys is not None:
            state["seen"] = torch.from_numpy(np.packbits(self._seen))
            state["length"] = len(self._seen)
            state["identity"] = samplers.identity(self.source, len(self._seen))
        return state


def _copy(part: Any) -> Any:
    return part.clone() if isinstance(part, Tensor) else part.copy()


def _copied_state(loader: Any) -> Any:
    return apply_to_collection(loader.state_dict(), (Tensor, np.ndarray), _copy)
