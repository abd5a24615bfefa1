"""Time and memory."""

import shutil
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import psutil


def medians(
    sides: Mapping[str, Callable[[], Any]], runs: int, pause: float = 0.2
) -> dict[str, float]:
    """Each side's median seconds, the sides taking turns after one call each that is not counted.

    The pause lets the last side's worker threads, which spin for a while, go to sleep.
    """
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(runs + 1):
        for name, side in sides.items():
            time.sleep(pause)
            started = time.perf_counter()
            side()
            seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


@contextmanager
def busy_process() -> Iterator[None]:
    """Keep one core busy meanwhile. The process also ends if its parent is killed."""
    code = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(100_000))"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        try:
            yield
        finally:
            process.kill()


def has_r(package: str) -> bool:
    """Whether Rscript is on the path, with this package."""
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def peak_megabytes(work: Callable[[], Any]) -> float:
    """How far resident memory rises during ``work``, sampled every millisecond."""
    process, finished = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(0.001):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        finished.set()
        watcher.join()
    return (max(sizes) - sizes[0]) / 1e6
