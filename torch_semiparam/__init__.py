"""Monotone index models, ``E[y | x] = G(x0 + x'β)`` with G unknown.

Names are imported on first use, so that the layers, and the command line's help, start without
Lightning or pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_semiparam.errors import ConvergenceWarning, DataError, DataWarning

if TYPE_CHECKING:
    from torch_semiparam.api import fit, fit_arrays, fit_selection
    from torch_semiparam.data.files import ReadOptions
    from torch_semiparam.nn import MonotoneIndex, NadarayaWatson, Smoothing
    from torch_semiparam.optim import KMBGD, Solver
    from torch_semiparam.results.comparison import compare
    from torch_semiparam.results.loading import load
    from torch_semiparam.results.result import Result
    from torch_semiparam.results.selection import SelectionResult
    from torch_semiparam.simulation import simulate
    from torch_semiparam.sklearn import Calibrator as Calibrator
    from torch_semiparam.sklearn import MonotoneIndexClassifier as MonotoneIndexClassifier
    from torch_semiparam.sklearn import MonotoneIndexRegressor as MonotoneIndexRegressor
    from torch_semiparam.training.callbacks.averaging import PolyakAveraging
    from torch_semiparam.training.callbacks.burn_in import BurnIn
    from torch_semiparam.training.callbacks.covariance import SubsampleCovariance
    from torch_semiparam.training.callbacks.stopping import StableMeanStopping
    from torch_semiparam.training.callbacks.trace import CoefficientTrace
    from torch_semiparam.training.datamodule import TabularDataModule
    from torch_semiparam.training.model import MonotoneIndexModel

__version__ = "0.2.0"

# The scikit-learn wrappers are public too, but `import *` must work without that extra.
__all__ = [
    "KMBGD",
    "BurnIn",
    "CoefficientTrace",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "MonotoneIndex",
    "MonotoneIndexModel",
    "NadarayaWatson",
    "PolyakAveraging",
    "ReadOptions",
    "Result",
    "SelectionResult",
    "Smoothing",
    "Solver",
    "StableMeanStopping",
    "SubsampleCovariance",
    "TabularDataModule",
    "compare",
    "fit",
    "fit_arrays",
    "fit_selection",
    "load",
    "simulate",
]

_HOMES = {
    "api": ("fit", "fit_arrays", "fit_selection"),
    "data.files": ("ReadOptions",),
    "nn": ("MonotoneIndex", "NadarayaWatson", "Smoothing"),
    "optim": ("KMBGD", "Solver"),
    "results.comparison": ("compare",),
    "results.loading": ("load",),
    "results.result": ("Result",),
    "results.selection": ("SelectionResult",),
    "simulation": ("simulate",),
    "sklearn": ("Calibrator", "MonotoneIndexClassifier", "MonotoneIndexRegressor"),
    "training.callbacks.averaging": ("PolyakAveraging",),
    "training.callbacks.burn_in": ("BurnIn",),
    "training.callbacks.covariance": ("SubsampleCovariance",),
    "training.callbacks.stopping": ("StableMeanStopping",),
    "training.callbacks.trace": ("CoefficientTrace",),
    "training.datamodule": ("TabularDataModule",),
    "training.model": ("MonotoneIndexModel",),
}


def __getattr__(name: str) -> Any:
    if name in ("nn", "optim"):
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "nn", "optim"]
