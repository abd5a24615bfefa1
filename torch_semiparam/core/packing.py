"""Dataclasses of sparse sums as bytes, for a ``state_dict`` or a file. Reading them runs no code.

They are a NumPy archive. Its member ``skeleton`` is JSON that names each record's kind and fields,
and refers to the other members by number. So those names are part of the stored format.
"""

from __future__ import annotations

import io
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor


def pack(record: Any, kinds: Mapping[str, type]) -> Tensor:
    """Serialise a dataclass, or None, to a tensor of bytes; ``kinds`` names its classes."""
    if record is None:
        return torch.zeros(0, dtype=torch.uint8)
    names = {kind: name for name, kind in kinds.items()}
    arrays: list[np.ndarray] = []

    def number(array: np.ndarray) -> int:
        arrays.append(array)
        return len(arrays) - 1

    def described(value: Any) -> Any:
        if is_dataclass(value):
            own = {field.name: getattr(value, field.name) for field in fields(value)}
            return {"kind": names[type(value)], "fields": described(own)["fields"]}
        if isinstance(value, dict):
            return {"fields": {name: described(part) for name, part in value.items()}}
        if isinstance(value, Tensor):
            return {"tensor": number(value.numpy())}
        if sparse.issparse(value):
            rows = value.tocsr()
            parts = [number(part) for part in (rows.data, rows.indices, rows.indptr)]
            return {"sparse": parts, "shape": [int(side) for side in rows.shape]}
        return [described(part) for part in value] if isinstance(value, list) else value

    skeleton, file = json.dumps(described(record)).encode(), io.BytesIO()
    np.savez(file, *arrays, skeleton=np.frombuffer(skeleton, np.uint8))
    return torch.frombuffer(file.getbuffer(), dtype=torch.uint8)


def unpack(packed: Tensor, kinds: Mapping[str, type]) -> Any:
    """Rebuild what `pack` serialised."""
    if not packed.numel():
        return None
    archive = np.load(io.BytesIO(packed.cpu().numpy().tobytes()), allow_pickle=False)

    def built(part: Any) -> Any:
        if not isinstance(part, dict):
            return [built(item) for item in part] if isinstance(part, list) else part
        if "tensor" in part:
            return torch.from_numpy(archive[f"arr_{part['tensor']}"])
        if "sparse" in part:
            arrays = tuple(archive[f"arr_{number}"] for number in part["sparse"])
            matrix = sparse.csr_array(arrays, shape=tuple(part["shape"]))
            matrix.check_format()
            return matrix
        own = {name: built(item) for name, item in part["fields"].items()}
        return kinds[part["kind"]](**own) if "kind" in part else own

    return built(json.loads(archive["skeleton"].tobytes()))
