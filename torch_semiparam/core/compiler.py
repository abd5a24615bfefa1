"""Compiling the loops in a process of its own, so that no fit waits for it.

The first large table starts that process, and is itself read by torch. To compile ahead, as when
building a container, run ``python -m torch_semiparam.core.compiler``.
"""

from __future__ import annotations

import atexit
import hashlib
import os
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

_MODULES = "core.loops", "core.sparse_loops", "equation.reference_loop"
_PACKAGE = Path(__file__).parents[1]
_IN_BACKGROUND = "--background"
_is_ready = False


def is_ready() -> bool:
    """Return whether the loops can be loaded from the cache; if not, have them compiled."""
    global _is_ready
    if not _is_ready and (marker := _marker()) is not None:
        _is_ready = marker.exists()
        if not _is_ready:
            _start()
    return _is_ready


def compile_all() -> None:
    """Compile every loop that the cache lacks, and mark the cache as complete."""
    if (marker := _marker()) is None or marker.exists():
        return
    for name in _MODULES:
        for loop in vars(import_module(f"torch_semiparam.{name}")).values():
            if hasattr(loop, "build"):
                loop.build()
    marker.touch()


@cache
def _marker() -> Path | None:
    """Return the file that marks a complete cache, or None without numba or a place for a cache.

    Its name follows all that numba's own cache depends on.
    """
    try:
        import numba
        from llvmlite import binding

        folder = numba.njit(cache=True)(compile_all).stats.cache_path  # the loops' folder too
    except (ImportError, RuntimeError):
        return None
    files = [(_PACKAGE / f"{name.replace('.', '/')}.py").stat() for name in _MODULES]
    sources = [(file.st_mtime, file.st_size) for file in files]
    key = sources, numba.__version__, sys.version, binding.get_host_cpu_name()
    return Path(str(folder), f"loops-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.ready")


@cache
def _start() -> subprocess.Popen[bytes] | None:
    if getattr(sys, "frozen", False):  # the executable is then the application, not Python
        return None
    path = os.pathsep.join([str(_PACKAGE.parent), *sys.path])
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, _IN_BACKGROUND],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": path, "PYTHONSAFEPATH": "1"},
        )
        atexit.register(_stop, process)
        return process
    return None


def _stop(process: subprocess.Popen[bytes]) -> None:
    """End the compiler. Each loop that it finished stays in the cache for the next one."""
    with process:
        process.kill()


def _end_with_parent() -> None:
    os.read(0, 1)  # returns when the parent's end of the pipe closes, even if it was killed
    os._exit(0)


if __name__ == "__main__":
    if _IN_BACKGROUND in sys.argv:
        threading.Thread(target=_end_with_parent, daemon=True).start()
        if hasattr(os, "nice"):
            os.nice(19)
    compile_all()
