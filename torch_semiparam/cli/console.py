"""A command's dealings with its process: output, warnings, signals and exit statuses."""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, Self, TextIO

from torch_semiparam.errors import ConvergenceWarning, DataWarning

PROGRAM = "torch-semiparam"


class Status(IntEnum):
    OK = 0
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130
    TERMINATED = 143


def say(message: str) -> None:
    with writing(sys.stderr) as stream:
        print(message, file=stream)


def show(text: str) -> None:
    with writing(sys.stdout) as stream:
        print(text.rstrip("\n"), file=stream)


@contextmanager
def writing(stream: TextIO) -> Iterator[TextIO]:
    """Guard writes, so that a reader that stops early, as ``head`` does, is no error."""
    try:
        yield stream
        stream.flush()
    except BrokenPipeError:
        # Python flushes once more on exit, and would complain then.
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, stream.fileno())
        os.close(nowhere)


@contextmanager
def plain_streams() -> Iterator[None]:
    """Escape the characters that the terminal's encoding lacks, rather than fail on them."""
    streams = [s for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)]
    before = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream, errors in zip(streams, before, strict=True):
            with writing(stream):
                stream.reconfigure(errors=errors)


@contextmanager
def plain_warnings(*, show: bool = True) -> Iterator[None]:
    """Print each warning as one line at the end, unless an error has made them moot."""
    with warnings.catch_warnings(record=True) as caught:
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        yield
    for text in dict.fromkeys(str(warning.message) for warning in caught if show):
        say("warning: " + " ".join(text.splitlines()))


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
