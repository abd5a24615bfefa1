"""The stored model: a zip archive of one JSON document and the module's tensors as raw bytes."""

from __future__ import annotations

import copy
import json
import math
import os
import uuid
import zipfile
import zlib
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_semiparam.data.formula.terms import MAX_COLUMNS
from torch_semiparam.errors import DataError
from torch_semiparam.formats import record as record_format
from torch_semiparam.formats import require_readable
from torch_semiparam.formats.record import Record
from torch_semiparam.formats.state_dict import TENSORS
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.smoothing.settings import Smoothing
from torch_semiparam.smoothing.table import KNOTS
from torch_semiparam.variance.joint import FactoredCovariance, JointCovariance, PartialCovariance
from torch_semiparam.variance.sandwich import Sandwich

FORMAT = 3
_KIND, _DOCUMENT = "torch_semiparam model", "model.json"
_FIRST_STEP = "selection/"  # the folder that holds a selection model's first step
_MOST_BYTES = 8 * (MAX_COLUMNS + 1) ** 2  # the largest covariance; bounds what unzipping can take
_MOST_EXACT = 750  # columns whose covariance is saved in full, which takes 4.5 MB
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ArithmeticError)
_MISREAD = (LookupError, TypeError, ValueError, AttributeError)


def write(fit: Fitted, path: str | os.PathLike[str], first_step: Fitted | None = None) -> None:
    """Save a model; for a selection model, its outcome equation and its ``first_step``."""
    members = _members(fit)
    if first_step is not None:
        members |= {_FIRST_STEP + name: own for name, own in _members(first_step).items()}
    target = Path(path)
    if not target.parent.is_dir():
        raise DataError(f"cannot save to {target}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise DataError(f"cannot save to {target}: it is a folder; name a file, such as model.tsp")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, content in members.items():
                    # A bare ZipInfo has a fixed date, so the same fit gives the same bytes.
                    archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _members(fit: Fitted) -> dict[str, bytes]:
    from torch_semiparam import __version__

    fit.encoding.check_storable()
    tensors = _without_row_sums(fit).state_dict()
    state = {name: tensors[name].cpu().double().numpy() for name in TENSORS}
    document = {
        "kind": _KIND,
        "format": FORMAT,
        "written_by": __version__,
        "record": {**vars(fit.record), "fingerprint": []},
        "smoothing": asdict(fit.module.smoothing),
        "shapes": {name: list(value.shape) for name, value in state.items()},
    }
    members = {_DOCUMENT: json.dumps(document).encode()}
    return members | {name: v.astype(TENSORS[name].dtype).tobytes() for name, v in state.items()}


def _without_row_sums(fit: Fitted) -> MonotoneIndex:
    """Return the module with a covariance that holds no rows, and is linear in the levels."""
    module, joint = fit.module, fit.module.absorbed
    if not isinstance(joint, Sandwich):
        return module
    full = module.link._full
    module = copy.deepcopy(module, {id(joint): joint, id(full): full})
    covariates = torch.from_numpy(fit.layout.covariates).long()
    if fit.wide:
        module.link.absorb(joint.restricted(covariates))
    elif module.n_features <= _MOST_EXACT:
        module.link.absorb(PartialCovariance.of_all(joint.whole, joint))
    else:
        module.link.absorb(FactoredCovariance.of(joint, covariates))
    return module


def read(path: str | os.PathLike[str]) -> list[Fitted]:
    """Return the saved model, followed by its first step if it is a selection model."""
    source = Path(path)
    if not source.is_file():
        raise DataError(f"there is no file {source}; give the path that was passed to save")
    with source.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                fit = _rebuild(archive)
                return [fit, _rebuild(archive, _FIRST_STEP)] if fit.record.selection else [fit]
        except DataError as error:
            raise DataError(f"cannot load {source}: {error}") from None
        except (*_DAMAGE, *_MISREAD) as error:
            raise DataError(
                f"{source} is damaged, or is not a model written by save ({error}); copy it "
                "again, or fit and save again"
            ) from None


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).file_size > _MOST_BYTES:
        raise ValueError(f"{name} is larger than in any model")
    return archive.read(name)


def _rebuild(archive: zipfile.ZipFile, folder: str = "") -> Fitted:
    document = json.loads(_member(archive, folder + _DOCUMENT))
    if document["kind"] != _KIND:
        raise ValueError("it is another kind of archive")
    require_readable(document["format"], FORMAT, "it")
    record = Record(**record_format.upgrade(document["record"]))
    smoothing = Smoothing(**_known(Smoothing, document["smoothing"]))
    module = MonotoneIndex(len(record.names), smoothing=smoothing, dtype=torch.float64)
    state = {}
    for name, entry in TENSORS.items():
        if entry.since > document["format"]:
            continue
        values = np.frombuffer(_member(archive, folder + name), entry.dtype)
        native = values.astype(values.dtype.newbyteorder("="))
        state[name] = torch.from_numpy(native).reshape(document["shapes"][name])
    module.load_state_dict(state)

    fit = Fitted(module, record, None)
    fit.trusted = False
    if fit.encoding.names != record.names or (fit.report and fit.report.nobs != record.nobs):
        raise ValueError("its formula does not match its coefficients")
    _check_shapes(fit)
    return fit


def _known(kind: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """Return the stored fields that ``kind`` has; later versions may add some to a format."""
    return {field.name: stored[field.name] for field in fields(kind) if field.name in stored}


def _matches(joint: JointCovariance, fit: Fitted, link_size: int) -> bool:
    """Return whether a stored covariance has the shapes that the model needs."""
    width = fit.module.n_features
    if isinstance(joint, FactoredCovariance):
        shapes = joint.factor.shape, joint.diagonal.shape
        fits = shapes == ((width + link_size, len(joint.signs)), (width,))
    elif isinstance(joint, PartialCovariance):
        square = (len(joint.columns) + 1 + link_size,) * 2
        fits = (
            joint.columns.tolist() == fit.listed[fit.has_intercept :].tolist()
            and joint.matrix.shape == square
        )
    else:
        return False
    return fits and joint.typical.shape == joint.unidentified.shape == (width,)


def _check_shapes(fit: Fitted) -> None:
    """Raise ValueError if a tensor has the wrong shape, which loading itself does not check."""
    module, link = fit.module, fit.module.link
    free = module.n_features - 1
    size = {"unfitted": 0, "spline": len(link.spline_knots) + 2 + bool(link.pilot)}.get(
        link.family, 2
    )
    # Since format 3, a spline's parameters end with a shift and a stretch of the index.
    size += 2 * (bool(link.pilot) and link.gamma.shape == (size + 2,))
    own = link.thresholds.size if link.thresholds and link.thresholds.has_errors else size
    if module.absorbed is not None and not _matches(module.absorbed, fit, own):
        raise ValueError("its covariance does not match its coefficients")
    controls = len(fit.layout.residuals) * fit.has_link
    allowed: list[tuple[torch.Tensor, Any]] = [
        *((table, [(KNOTS,)]) for table in (link.table, link.mass, link.observed)),
        *((value, [()]) for value in (link.location, link.scale)),
        (module.sign, [(1,)]),
        (module.centre, [(0,), (len(fit.layout.order),)]),
        (module.index_covariance, [(0,), (free + 1,)]),
        (module.covariance, [(0, 0), (free, free)]),
        (module.residuals, [(len(module.residuals), 1 + controls) if controls else (0,)]),
        (
            module.residuals_error,
            [(free + 2, *module.residuals_error.shape[1:2]) if controls else (0,)],
        ),
        (link.extremes, [(0,), (2,)]),
        (link.bias, [(0,), (size, size)]),
        (link.gamma, [(size,)]),
        (link.covariance, [(0, 0), (own, own)]),
        (link.cross_covariance, [(own, free) if link.covariance.numel() else (0, 0)]),
    ]
    if any(tuple(tensor.shape) not in shapes for tensor, shapes in allowed):
        raise ValueError("a tensor has the wrong shape")
    if fit.has_link and not 0 < float(link.scale) < math.inf:
        raise ValueError("its link has no scale")
