"""Runs the product on a device that computes on the CPU but has a GPU's rules, and lists breaches.

A backend cannot be unregistered, so tests/test_processes.py runs this file in a process of its own.
"""

import sys
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import backend_registration
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torch_semiparam as tsp

PACKAGE, BREACHES = str(Path(tsp.__file__).parent), set()


class Module(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]


backend_registration._setup_privateuseone_for_python_backend("standin", Module())
DEVICE = torch.device("standin:0")


def breach(rule):
    frames = [own for own in traceback.extract_stack() if own.filename.startswith(PACKAGE)]
    BREACHES.add(f"{rule} at " + " < ".join(f"{f.name}:{f.lineno}" for f in frames[:-4:-1]))


class Remote(torch.Tensor):
    """A tensor that claims to be on the device, and keeps its numbers in ``local``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        layout = local.shape, local.stride(), local.storage_offset()
        remote = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=local.dtype, device=DEVICE)
        remote.local = local
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})

    def __deepcopy__(self, memo):
        if isinstance(self, torch.nn.Parameter):
            return torch.nn.Parameter(Remote(self.local.clone()), self.requires_grad)
        return Remote(self.local.clone())

    def numpy(self, *, force=False):
        if not force:
            breach("numpy() without a copy")
        return self.local.numpy(force=True)

    def tolist(self):
        return self.local.tolist()


def dispatch(operation, args, kwargs):
    def tensors(tree):
        return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]

    remote = [own for own in tensors((args, kwargs)) if isinstance(own, Remote)]
    wanted = kwargs.get("device") or (DEVICE if remote else None)
    if not remote and (wanted is None or wanted.type != DEVICE.type):
        return operation(*args, **kwargs)
    name = operation.overloadpacket.__name__.strip("_")
    # A GPU takes numbers, copies and the positions of a subscript from the CPU, and nothing else.
    subscript = name in ("index", "index_put", "index_put_impl") and isinstance(args[0], Remote)
    operands = tensors((args[:1], args[2:], kwargs) if subscript else (args, kwargs))
    if remote and name != "copy" and any(own.dim() and own.is_cpu for own in operands):
        breach(f"two devices in {name}")
    if torch.Tag.inplace_view in operation.tags:
        with no_dispatch():
            torch._C._set_meta_in_tls_dispatch_include(True)
            operation(*args, **kwargs)
            torch._C._set_meta_in_tls_dispatch_include(False)
    first = args[0] if operation._schema.is_mutable and "out" not in kwargs else kwargs.get("out")
    args, kwargs = tree_map_only(Remote, lambda own: own.local, (args, kwargs))
    if "device" in kwargs:
        kwargs["device"] = torch.device("cpu")
    found = operation(*args, **kwargs)
    if isinstance(first, torch.Tensor):
        return first
    return tree_map_only(torch.Tensor, Remote, found) if wanted.type == DEVICE.type else found


class Everywhere(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


class StandInAccelerator(CPUAccelerator):
    def setup_device(self, device):
        """Accept any device."""


def transfer(source, target, non_blocking=False):
    source, local = tree_map_only(Remote, lambda own: own.local, (source, target))
    local.copy_(source)
    return target


def allocate(size, stride=None, *, dtype=None, **_):
    local = torch.empty(size, dtype=dtype)
    return Remote(local if stride is None else torch.empty_strided(size, stride, dtype=dtype))


KERNELS = torch.library.Library("aten", "IMPL")
KERNELS.impl("empty.memory_format", allocate, "PrivateUse1")
KERNELS.impl("empty_strided", allocate, "PrivateUse1")
KERNELS.impl("_copy_from", transfer, "PrivateUse1")


def use_the_product():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(1500, 3)), columns=["x", "q", "v"])
    table = table.assign(e=table.q + table.v, g=random.choice(list("abc"), len(table)))
    table["y"] = (table.x - table.e / 2 + (table.g == "a") > random.logistic(size=1500)) * 1.0

    def on_device():
        trainer = {"accelerator": StandInAccelerator(), "strategy": SingleDeviceStrategy(DEVICE)}
        return {"trainer": trainer, "progress": False}

    x, y = (Remote(torch.tensor(table[own].to_numpy())) for own in (["x", "e"], "y"))
    result = tsp.fit_arrays(x, y, **on_device())
    assert result.predict(x).device == DEVICE
    result.predict(x, alpha=0.05), result.design_matrix(x), result.marginal_effects()
    result.summary(), result.index_test(), result.specification_test()
    result.bootstrap(2, progress=False)
    penalised = tsp.fit_arrays(x, y, penalty="auto")
    assert penalised.module.beta.device == penalised.predict(x).device == DEVICE
    penalised.summary()
    result = tsp.fit("y ~ x + g + [e ~ q]", table, normalize="x", **on_device())
    result.summary(), result.predict(table.assign(g="new"), unseen="mean")
    found = len(BREACHES)
    x + torch.ones(2)
    assert len(BREACHES) == found + 1, "the stand-in has stopped noticing"
    BREACHES.remove("two devices in add at ")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with Everywhere():
        use_the_product()
    sys.exit("\n".join(sorted(BREACHES)) or 0)
