"""One configuration of the parts, from a YAML file or a dict of the same shape."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from torch_semiparam.errors import DataError
from torch_semiparam.formats import plain
from torch_semiparam.formats.config import FORMAT
from torch_semiparam.optim.solver import Solver
from torch_semiparam.smoothing.settings import Smoothing
from torch_semiparam.variance.subsamples import Variance

_PACKAGED = ("paper",)


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """The arguments of `StableMeanStopping`."""

    tolerance: float | None = None
    window: int | None = None
    gap: int = 1000


@dataclass(frozen=True, kw_only=True)
class Config:
    """How a model is fitted. The defaults need no tuning.

    Attributes:
        format: the version of this layout.
        lr: the paper's δ.
        batch_size: rows in a minibatch, or the rule that chooses it.
        burn_in: updates before averaging begins; by default, until near the root.
        averaging_window: average only the last so many iterates.
        trainer: arguments of Lightning's Trainer.
    """

    format: int = FORMAT
    lr: float = 1.0
    batch_size: int | Literal["auto", "paper", "all"] = "auto"
    burn_in: int | None = None
    averaging_window: int | None = None
    smoothing: Smoothing = field(default_factory=Smoothing)
    solver: Solver = field(default_factory=Solver)
    stopping: Stopping = field(default_factory=Stopping)
    covariance: Variance = field(default_factory=Variance)
    trainer: dict[str, Any] = field(default_factory=dict)


ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str] | None


def read_config(source: ConfigLike) -> Config:
    """Parse and check a dict, a file, or ``"paper"``; a mistyped key or wrong type is an error."""
    if source is None or isinstance(source, Config):
        return source or Config()
    # Imported here, since a fit with no config needs neither.
    import jsonargparse
    import yaml

    if isinstance(source, str) and source in _PACKAGED:
        source = Path(__file__).with_name("configs") / f"{source}.yaml"
    where = "the config" if isinstance(source, Mapping) else str(source)
    try:
        given = source if isinstance(source, Mapping) else yaml.safe_load(Path(source).read_bytes())
        given = {} if given is None else given
        if not isinstance(given, Mapping):
            raise ValueError("it must hold keys and values")
        if isinstance(given.get("format"), int) and given["format"] > FORMAT:
            raise ValueError(f"it has format {given['format']}, and this version reads {FORMAT}")
        parser = jsonargparse.ArgumentParser(exit_on_error=False)
        parser.add_class_arguments(Config, "config")
        return parser.instantiate(parser.parse_object({"config": plain(given)})).config
    except (OSError, ValueError, TypeError, yaml.YAMLError, jsonargparse.ArgumentError) as error:
        raise DataError(f"{where} cannot be used: {error}") from None
