"""The options of `fit`, as one configuration of the parts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, get_args

from torch_semiparam.config import Config, ConfigLike, read_config
from torch_semiparam.errors import DataError
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.results.training_data import TrainingData

Method = Literal["kmbgd", "akmbgd", "kbgd", "sbgd", "logit", "probit", "poisson", "ols", "ologit"]
KNOWN_LINKS = (*FAMILIES, "ologit")


def resolve_config(
    source: ConfigLike,
    method: str,
    efficient: bool,
    vcov: str | None,
    trainer: Mapping[str, Any] | None,
) -> Config:
    """Return the config with the options of `fit` put in."""
    if method not in get_args(Method):
        raise DataError(f"method must be one of {get_args(Method)}, not {method!r}")
    config = read_config(source)
    config = replace(config, trainer={**config.trainer, **(trainer or {})})
    if vcov is not None:
        config = replace(config, covariance=replace(config.covariance, vcov=vcov))
    if efficient and method in KNOWN_LINKS:
        raise DataError(f"efficient=True is for an unknown link; {method} has a known one")
    if efficient:
        config = replace(config, solver=replace(config.solver, efficient=True))
    if method == "akmbgd":
        if not config.solver.precondition:
            raise DataError(
                "method='akmbgd' needs the preconditioner, which this config turns off; the "
                "paper's config averages its iterates with the default method"
            )
        config = replace(config, solver=replace(config.solver, online=True))
    if method in ("kbgd", "sbgd"):
        config = replace(config, batch_size="all")
    if method == "sbgd" and config.smoothing.sieve is None:
        config = replace(config, smoothing=replace(config.smoothing, sieve=0))
    return config


def config_for_rows(config: Config, given: TrainingData) -> Config:
    """Drop the kind of clustered errors for a resample, which has no clusters."""
    covariance = replace(config.covariance, vcov=None)
    return replace(config, covariance=covariance) if given.is_resample else config


def outcome_for(method: str, outcome: str | None) -> str | None:
    """Return the kind of outcome that the arguments ``method`` and ``outcome`` ask for."""
    if outcome is not None and method in FAMILIES:
        raise DataError(f"method={method!r} takes no ordered outcome; use method='ologit'")
    return outcome or ("ordered" if method == "ologit" else None)
