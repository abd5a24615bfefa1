"""SIGTERM at any moment of a command."""

import signal
import threading
from typing import Any, Self

from torch_semiparam.cli.console import Status


class Termination:
    """Turns SIGTERM into an exit that unwinds, so that unfinished files are removed."""

    def __init__(self) -> None:
        self.received = False
        self._previous: Any = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = signal.signal(signal.SIGTERM, self)
        return self

    def __call__(self, *_: Any) -> None:
        self.received = True
        # In training, Lightning's handler is in charge and only calls this one. The run then
        # leaves by itself between two steps, with a checkpoint.
        if signal.getsignal(signal.SIGTERM) is self:
            raise SystemExit(Status.TERMINATED)

    def __exit__(self, *_: object) -> None:
        if self._previous is not None:
            signal.signal(signal.SIGTERM, self._previous)
