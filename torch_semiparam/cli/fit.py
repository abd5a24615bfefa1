"""``fit``: from a file and a formula to a table."""

from __future__ import annotations

import os
import sys
from contextlib import nullcontext, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import torch.distributed as dist
from lightning.pytorch.utilities.exceptions import MisconfigurationException

import torch_semiparam as tsp
from torch_semiparam.cli.console import Status, plain_warnings, show
from torch_semiparam.cli.folder import CHECKPOINTS, LOGS, Folder
from torch_semiparam.cli.request import Request, parse_request
from torch_semiparam.cli.study import Study, added_tables
from torch_semiparam.data.files import open_source

_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")


def run(arguments: list[str]) -> Status:
    request = parse_request(arguments)
    if _is_follower(request.config.trainer):
        # The first process reports for all. Lightning would kill it if another failed before it.
        with plain_warnings(show=False), suppress(tsp.DataError):
            _fit(request)
        return Status.OK

    data, folder = Path(request.file).expanduser(), None
    if request.out is not None:
        if not data.exists():
            open_source(data)  # Raises a clearer error than the folder's check would.
        folder = Folder(
            Path(request.out).expanduser(), request.resolved(), data, added_tables(request)
        )
    with plain_warnings():
        with folder.claimed() if folder else nullcontext():
            result = _fit(request)
            if folder:
                folder.write(result)
        if dist.is_available() and dist.is_initialized():
            dist.destroy_process_group()  # The other processes have left.
        # After the folder is safe, so that a mistyped name here does not cost the fit.
        study = Study.of(result, request)
        if folder:
            folder.add(study.tables())
        show(study.as_json() if request.json else study.as_text())
    return Status.OK if result.converged else Status.NOT_CONVERGED


def _fit(request: Request) -> tsp.Result:
    # A penalised fit runs no Trainer, and so has no log or checkpoint.
    keeps = request.out is not None and request.options["penalty"] is None
    out = Path(str(request.out)).expanduser() if keeps else None
    try:
        # Lightning's own bars and profilers print, and standard output is for the result alone.
        with redirect_stdout(sys.stderr):
            return tsp.fit(
                data=request.file,
                **request.options,
                read=request.read,
                config=request.config,
                trainer=request.trainer(),
                progress=sys.stderr.isatty(),
                log_dir=out and out / LOGS,
                checkpoint_dir=out and out / CHECKPOINTS,
            )
    except (ValueError, MisconfigurationException) as error:
        # The parts and the Trainer raise these for a bad setting.
        raise tsp.DataError(str(error)) from error


def _is_follower(trainer: dict[str, Any]) -> bool:
    """Whether this is a later process of several; a lone one in a cluster job has a rank too."""
    several = str(trainer.get("devices", 1)) != "1" or trainer.get("num_nodes", 1) != 1
    return several and any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES)
