"""`fit` and `fit_arrays`, which assemble the public parts and call ``Trainer.fit``."""

from __future__ import annotations

import re
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import torch
from lightning.pytorch import Callback

from torch_semiparam.config import Config, ConfigLike, read_config
from torch_semiparam.data.arrays import is_wide, prepare_arrays, prepare_wide
from torch_semiparam.data.columns.roles import ROLES, roles_of
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.data.report import Report
from torch_semiparam.errors import DataError, announce
from torch_semiparam.formats.record import Record
from torch_semiparam.inference.baselines import fit_baseline
from torch_semiparam.inference.ordered import fit_ologit
from torch_semiparam.inference.penalised import Penalty, fit_penalised, require_penalty
from torch_semiparam.inference.selection import Selected, second_step
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.nadaraya_watson import NadarayaWatson
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.results.result import Result
from torch_semiparam.results.selection import SelectionResult, excluded_covariates, outcome_equation
from torch_semiparam.results.training_data import TrainingData
from torch_semiparam.training.callbacks.averaging import PolyakAveraging
from torch_semiparam.training.callbacks.burn_in import BurnIn
from torch_semiparam.training.callbacks.covariance import SubsampleCovariance
from torch_semiparam.training.callbacks.progress import Progress
from torch_semiparam.training.callbacks.stopping import StableMeanStopping
from torch_semiparam.training.callbacks.trace import CoefficientTrace
from torch_semiparam.training.datamodule import TabularDataModule
from torch_semiparam.training.launch import PathLike, launch
from torch_semiparam.training.model import MonotoneIndexModel
from torch_semiparam.training.storage import read_checkpoint

Method = Literal["kmbgd", "akmbgd", "kbgd", "sbgd", "logit", "probit", "poisson", "ols", "ologit"]
_KNOWN_LINKS = (*FAMILIES, "ologit")
_OF_ONE_RUN = ("callbacks", "logger", "max_steps", "limit_train_batches")  # the Trainer's arguments


def fit(
    formula: str,
    data: Any,
    *,
    normalize: str | Literal[False] | None = None,
    method: Method = "kmbgd",
    outcome: Literal["ordered"] | None = None,
    penalty: Penalty | None = None,
    efficient: bool = False,
    weights: Any = None,
    exposure: Any = None,
    cluster: Any = None,
    strata: Any = None,
    freq_weights: Any = None,
    trials: Any = None,
    vcov: Literal["CR1", "CR3"] | None = None,
    positive: Any = None,
    read: ReadOptions | None = None,
    seed: int = 0,
    progress: bool = True,
    log_dir: PathLike | None = None,
    checkpoint_dir: PathLike | None = None,
    config: ConfigLike = None,
    smoother: NadarayaWatson | None = None,
    trainer: Mapping[str, Any] | None = None,
) -> Result:
    """Estimate ``E[y | x] = G(±x0 + x'β)``, with G unknown and increasing, and standard errors.

    Args:
        formula: as in ``"y ~ x + np.log(z) + C(g)"``. It may use the caller's variables.
        data: a pandas, polars or Arrow table, the path of a file or of a folder of Parquet files,
            or a list of these.
        normalize: the continuous covariate whose coefficient is fixed at 1, or at −1 if its effect
            is negative. By default the strongest; the summary says which. With a known link,
            False gives the raw coefficients and an intercept, as does the default where no
            covariate is strong enough.
        method: ``"kmbgd"``; ``"akmbgd"``, the mean of the iterates of one pass over the rows;
            ``"kbgd"``, all rows at each step; ``"sbgd"``, the same with polynomials for the kernel;
            or ``"logit"``, ``"probit"``, ``"poisson"`` or ``"ols"`` on the same scale. These last
            run no Trainer, so they write no log or checkpoint.
        outcome: ``"ordered"`` gives each threshold of the outcome its own link, for categories,
            counts and amounts alike. It is the default for an ordered categorical, and
            ``method="ologit"`` is its parametric model.
        penalty: the size λ of a ridge, or ``"auto"`` to choose it on held-out rows. The fit is then
            for prediction: it takes more columns than rows, and has no standard errors. Numeric
            columns are standardised for it, and ``"auto"`` gives each fixed effect its own λ.
        efficient: weight the score as Klein and Spady do.
        weights: sampling weights, as a column's name or an array.
        exposure: each row's time or size at risk, likewise: ``E[y | x] = exposure · G(index)``.
        cluster: clusters for the standard errors: a column's name, an array, or a list of two.
        strata: a survey's strata. ``cluster`` then names the units drawn in its first stage, and
            may be numbered within strata.
        freq_weights: the number of observations that each row stands for.
        trials: the outcome is the number of successes in so many trials.
        vcov: ``"CR1"`` for the usual clustered errors, or ``"CR3"`` for the jackknife's with a t
            distribution. By default CR3 if some coefficient has under 30 effective clusters.
        positive: the value of a binary outcome that is the event.
        read: how to read a file that is ambiguous.
        seed: for the minibatches. It moves no estimate by more than 0.1 standard error, or a few
            tenths in one pass.
        progress: show a progress bar.
        log_dir: write a TensorBoard log under this folder.
        checkpoint_dir: keep ``last.ckpt`` in this folder, and resume from it if it is there. In one
            pass, rows that it has not seen are added to it; it holds a sample of the rows.
        config: ``"paper"`` for the paper's own algorithm, the path of a YAML file, or a dict.
        smoother: the kernel layer, such as ``NadarayaWatson(kernel="gaussian")``.
        trainer: arguments of Lightning's ``Trainer``, such as ``{"devices": 2}``.

    Raises:
        DataError: the data or the formula cannot be used; the message names the cause.

    Warns:
        ConvergenceWarning: the run stopped short; ``result.converged`` is then False.
        DataWarning: something was dropped, or limits what the fit can be trusted for.
    """
    if not isinstance(formula, str):
        raise DataError(
            f"the formula must be text like 'y ~ x1 + x2', not {type(formula).__name__}; "
            "for arrays use fit_arrays"
        )
    settings = _resolve(config, method, efficient, vcov, trainer)
    sides = {"weights": weights, "cluster": cluster, "positive": positive, "read": read}
    sides |= {
        "exposure": exposure,
        "strata": strata,
        "freq_weights": freq_weights,
        "trials": trials,
    }
    sides["outcome"] = _outcome_for(method, outcome)
    context = _callers_names(formula)
    if penalty is not None:
        unusable = {"log_dir": log_dir, "checkpoint_dir": checkpoint_dir, "smoother": smoother}
        _require_penalisable(penalty, method, settings, sides | unusable)
        options = {name: value for name, value in sides.items() if name != "outcome"}
        spec = Spec(formula, normalize or None, context=context, penalised=True, **options)
        rows = prepare(spec, data, outcome=None if method in FAMILIES else "auto")
        head, record = _run_penalised(rows, method, penalty, bool(normalize), seed)
        announce(record.failure, record.warnings, stacklevel=3)
        return Result(head, record, context, TrainingData(data, None, **sides))
    table = TabularDataModule(
        formula,
        data,
        normalize=normalize,
        batch_size=settings.batch_size,
        seed=seed,
        context=context,
        **sides,
    )
    head, record, last = _run(table, method, settings, smoother, progress, log_dir, checkpoint_dir)
    announce(record.failure, record.warnings, stacklevel=3)
    refit = partial(_refit, method, settings, smoother, seed, {"context": context})
    given = TrainingData(data, None, **sides, refit=refit)
    update = _updater(last, settings, smoother, formula, sides | {"context": context})
    return Result(head, record, context, given if table.succession.has_all_rows else None, update)


def fit_arrays(
    x: Any,
    y: Any,
    *,
    names: Sequence[str] | None = None,
    normalize: int | str | None = 0,
    method: Method = "kmbgd",
    outcome: Literal["ordered"] | None = None,
    penalty: Penalty | None = None,
    efficient: bool = False,
    weights: Any = None,
    exposure: Any = None,
    cluster: Any = None,
    strata: Any = None,
    freq_weights: Any = None,
    trials: Any = None,
    vcov: Literal["CR1", "CR3"] | None = None,
    positive: Any = None,
    seed: int = 0,
    progress: bool = True,
    log_dir: PathLike | None = None,
    checkpoint_dir: PathLike | None = None,
    config: ConfigLike = None,
    smoother: NadarayaWatson | None = None,
    trainer: Mapping[str, Any] | None = None,
) -> Result:
    """`fit` for arrays or tensors: ``x`` is ``(n, columns)``, and its column 0 is normalised.

    ``x`` is not copied, and needs no constant. ``names`` labels its columns; by default they are a
    DataFrame's own, or ``x0``, ``x1``, …. The fit runs on the device of ``x``.

    ``normalize`` numbers or names another column, None takes the strongest, and False is as in
    `fit`. That column comes first in ``result.params`` and for ``result.module``;
    ``result.predict`` keeps the order of x.

    A SciPy sparse matrix or a sparse tensor stays sparse, and is fitted on the CPU. A ``penalty``
    applies to the columns as they are, as in scikit-learn: it is ``1 / C`` or ``alpha`` there.
    """
    if isinstance(x, torch.Tensor) and x.is_cuda and x.layout == torch.strided and penalty is None:
        trainer = {"accelerator": "cuda", "devices": [x.device.index], **(trainer or {})}
    settings = _resolve(config, method, efficient, vcov, trainer)
    sides = {"weights": weights, "cluster": cluster, "positive": positive, "exposure": exposure}
    sides |= {"strata": strata, "freq_weights": freq_weights, "trials": trials}
    sides["outcome"] = _outcome_for(method, outcome)
    if penalty is not None:
        unusable = {"log_dir": log_dir, "checkpoint_dir": checkpoint_dir, "smoother": smoother}
        _require_penalisable(penalty, method, settings, sides | unusable)
        return _penalised_arrays(x, y, names, normalize, method, penalty, seed, sides)
    table = TabularDataModule.from_arrays(
        x, y, names=names, normalize=normalize, batch_size=settings.batch_size, seed=seed, **sides
    )
    head, record, last = _run(table, method, settings, smoother, progress, log_dir, checkpoint_dir)
    announce(record.failure, record.warnings, stacklevel=3)
    if isinstance(x, torch.Tensor):
        head.to(x.device)
    refit = partial(_refit, method, settings, smoother, seed, {"names": names})
    given = TrainingData(x, y, **sides, refit=refit)
    options = sides | {"names": names, "normalize": record.names[0]}
    update = _updater(last, settings, smoother, None, options)
    whole = record.nobs <= table.record.nobs and not is_wide(x)
    return Result(head, record, None, given if whole else None, update)


def fit_selection(
    selection: str,
    outcome: str,
    data: Any,
    *,
    normalize: str | Literal[False] | None = None,
    method: Literal["kmbgd", "kbgd", "sbgd", "logit", "probit"] = "kmbgd",
    efficient: bool = False,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    freq_weights: Any = None,
    vcov: Literal["CR1", "CR3"] | None = None,
    positive: Any = None,
    read: ReadOptions | None = None,
    seed: int = 0,
    progress: bool = True,
    config: ConfigLike = None,
) -> SelectionResult:
    """Estimate an outcome that is seen only in selected rows: ``E[w | x, selected] = v'γ + λ(z)``.

    z is the index of a first step for selection, and λ is unknown. The other arguments are those of
    `fit`; ``normalize``, ``method``, ``efficient`` and ``positive`` are for the first step.

    Args:
        selection: the first step's formula, with a binary outcome. It needs a covariate that
            ``outcome`` lacks.
        outcome: the second step's formula. Its outcome may be missing in unselected rows.
        method: ``"probit"`` gives Heckman's two-step estimator.
    """
    if not isinstance(selection, str) or not isinstance(outcome, str):
        raise DataError("fit_selection takes two formulas as text, and then the data")
    settings = _resolve(config, method, efficient, vcov, None)
    if (
        method in ("poisson", "ols", "ologit")
        or settings.solver.online
        or not settings.covariance.robust
    ):
        raise DataError(
            "fit_selection takes the methods kmbgd, kbgd, sbgd, logit and probit, with robust "
            "errors and not in one pass"
        )
    roles = {"weights": weights, "cluster": cluster, "strata": strata, "freq_weights": freq_weights}
    given = TrainingData(data, None, positive=positive, read=read, **roles)
    context = _callers_names(f"{selection} {outcome}")
    normalize = False if method == "probit" and normalize is None else normalize
    steps = partial(_two_steps, selection, outcome, method, settings, seed, context)
    result = steps(normalize, progress, given)
    first, second = result.selection._fit.record, result._fit.record
    announce(first.failure, first.warnings + second.warnings, stacklevel=3)
    result._refit = partial(steps, result.selection._fit.normalize, False)
    return result


def _two_steps(
    selection: str,
    outcome: str,
    method: str,
    config: Config,
    seed: int,
    context: Mapping[str, Any],
    normalize: Any,
    progress: bool,
    given: TrainingData,
) -> SelectionResult:
    """Fit both steps, matching their rows by their positions in the table."""
    config = _for_rows(config, given)
    shared: dict[str, Any] = {"read": given.read, "context": context, "numbered": True}
    spec = Spec(selection, normalize or None, positive=given.positive, **roles_of(given), **shared)
    with prepare(spec, given.data) as table:
        if table.report.kind != "binary":
            raise DataError(
                f"the selection formula needs a binary outcome, not {table.report.outcome!r}"
            )
        _refuse_instruments(table)
        module = TabularDataModule._borrowing(table, normalize, config.batch_size, seed)
        head, record, _ = _run(module, method, config, None, progress, None, None)
        refit = partial(_refit, method, config, None, seed, {"context": context})
        first = Result(head, record, context, replace(given, refit=refit))
        first._fit.require_variance("second step")
        with torch.no_grad():
            selected = Selected.of(head, table.rows)
        subset = np.zeros(table.report.rows_read, bool)
        subset[selected.position.numpy()] = True
        weights = {"weights": given.weights, "freq_weights": given.freq_weights}
        with prepare(Spec(outcome, subset=subset, **weights, **shared), given.data) as second:
            _refuse_instruments(second)
            excluded, weak = excluded_covariates(first._fit, second)
            wanted = torch.from_numpy(second.encoding.layout.covariates).long()
            step = second_step(
                head,
                first._fit.influence,
                table.rows,
                selected,
                second.rows,
                wanted,
                config.covariance,
            )
            head, record = outcome_equation(first._fit, second, selected, step, excluded)
    record.fit_warnings += weak
    return SelectionResult(first, Result(head, record, context))


def _refuse_instruments(table: Dataset) -> None:
    if table.report.first_stage:
        raise DataError("fit_selection takes no instruments, in either formula")


def _for_rows(config: Config, given: TrainingData) -> Config:
    """Drop the kind of clustered errors for a resample, which has no clusters."""
    covariance = replace(config.covariance, vcov=None)
    return replace(config, covariance=covariance) if given.is_resample else config


def _outcome_for(method: str, outcome: str | None) -> str | None:
    if outcome is not None and method in FAMILIES:
        raise DataError(f"method={method!r} takes no ordered outcome; use method='ologit'")
    return outcome or ("ordered" if method == "ologit" else None)


def _resolve(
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
    if efficient and method in _KNOWN_LINKS:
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


def _run(
    table: TabularDataModule,
    method: str,
    config: Config,
    smoother: NadarayaWatson | None,
    progress: bool,
    log_dir: PathLike | None,
    checkpoint_dir: PathLike | None,
    resume: dict[str, Any] | None = None,
) -> tuple[MonotoneIndex, Record, dict[str, Any] | None]:
    """Fit the table, and return the head, the record and in one pass the last checkpoint."""
    if method in _KNOWN_LINKS:
        return *_run_baseline(table, method, config), None
    model = MonotoneIndexModel(
        lr=config.lr, smoothing=config.smoothing, solver=config.solver, smoother=smoother
    )
    callbacks: list[Callback] = [
        BurnIn(config.burn_in),
        PolyakAveraging(config.averaging_window),
        StableMeanStopping(**asdict(config.stopping)),
        CoefficientTrace(),
        *([Progress()] if progress else []),
        SubsampleCovariance(**asdict(config.covariance)),
    ]
    if checkpoint_dir is not None and (path := Path(checkpoint_dir, "last.ckpt")).exists():
        resume = read_checkpoint(path)
    steps, every = (1000, every) if (every := config.solver.anchor_every) else (100_000, 1000)
    if config.solver.online:
        steps, every = -1, 16
        if resume is not None and "positions" in resume:
            table.go_on_from(resume)
            # A later table goes in whole or not at all, so that bad rows leave no trace.
            every = every if table.succession.may_be_first else 0
    last = launch(
        model,
        table,
        callbacks,
        {"max_steps": steps, **config.trainer},
        log_dir=log_dir,
        checkpoint_dir=checkpoint_dir,
        checkpoint_every=every,
        resume=resume,
        keep=config.solver.online,
    )
    return model.head, model.record, last


def _refit(
    method: str,
    config: Config,
    smoother: NadarayaWatson | None,
    seed: int,
    options: Mapping[str, Any],
    formula: str | None,
    given: TrainingData,
    normalize: Any,
) -> tuple[MonotoneIndex, Record]:
    """Fit other rows or another formula with a result's settings, silently and writing no file."""
    options = {**options, **roles_of(given), "positive": given.positive, "normalize": normalize}
    options |= {"batch_size": config.batch_size, "seed": seed, "outcome": given.outcome}
    if formula is None:
        table = TabularDataModule.from_arrays(given.data, given.y, **options)
    else:
        table = TabularDataModule(formula, given.data, read=given.read, **options)
    config = _for_rows(config, given)
    trainer = {k: v for k, v in config.trainer.items() if k not in ("callbacks", "logger")}
    return _run(table, method, replace(config, trainer=trainer), smoother, False, None, None)[:2]


def _updater(
    checkpoint: dict[str, Any] | None,
    config: Config,
    smoother: NadarayaWatson | None,
    formula: str | None,
    options: dict[str, Any],
) -> Callable[..., Result] | None:
    """Return what `Result.update` calls. It holds no roles that were given as arrays."""
    if checkpoint is None:
        return None
    named = {k: v for k, v in options.items() if k not in ROLES or _names_columns(v)}
    trainer = {k: v for k, v in config.trainer.items() if k not in _OF_ONE_RUN}
    return partial(_update, checkpoint, replace(config, trainer=trainer), smoother, formula, named)


def _names_columns(role: Any) -> bool:
    return isinstance(role, str) or (type(role) is list and len(role) == 1 and type(role[0]) is str)


def _update(
    checkpoint: dict[str, Any],
    config: Config,
    smoother: NadarayaWatson | None,
    formula: str | None,
    options: dict[str, Any],
    data: Any,
    **roles: Any,
) -> Result:
    """Go on from a one-pass checkpoint with the rows of ``data``, and write no file."""
    options = options | {name: value for name, value in roles.items() if value is not None}
    if formula is not None:
        table = TabularDataModule(formula, data, batch_size=config.batch_size, **options)
    elif isinstance(data, tuple) and len(data) == 2:
        table = TabularDataModule.from_arrays(*data, batch_size=config.batch_size, **options)
    else:
        raise DataError("the model was fitted to arrays, so the new rows must be the pair (x, y)")
    head, record, last = _run(table, "akmbgd", config, smoother, False, None, None, checkpoint)
    announce(record.failure, record.warnings, stacklevel=4)
    update = _updater(last, config, smoother, formula, options)
    return Result(head, record, options.get("context"), None, update)


def _require_penalisable(
    penalty: Any, method: str, config: Config, given: Mapping[str, Any]
) -> None:
    """Raise DataError, naming it, for an option that a penalised fit cannot follow."""
    require_penalty(penalty)
    others = "strata", "freq_weights", "trials", "outcome", "log_dir", "checkpoint_dir", "smoother"
    refused = {
        f"method={method!r}": method not in ("kmbgd", "kbgd", *FAMILIES),
        **{f"{name}=": given[name] is not None for name in others},
        "efficient=True": config.solver.efficient,
        "vcov=": config.covariance.vcov,
        "trainer=": config.trainer,
        "config=": replace(config, batch_size=Config().batch_size) != Config(),
    }
    for name in (name for name, asked in refused.items() if asked):
        raise DataError(f"penalty= cannot be combined with {name}")


def _run_penalised(
    table: Dataset, method: str, penalty: Penalty, normalised: bool, seed: int
) -> tuple[MonotoneIndex, Record]:
    """Fit a table under a ridge, with its rows in memory."""
    with table:
        encoding, batch = table.encoding, table.rows.take_all()
    record = _penalised_record(encoding.names, table.report, method, normalised)
    effects: dict[str, list[range]] = {}
    for product, span in encoding.layout.spans:
        if product.term in encoding.layout.absorbed:
            effects.setdefault(product.term, []).append(span)
    record.encoding, standardise = encoding.to_dict(), encoding.formula is not None
    return fit_penalised(batch, record, penalty, effects, standardise, seed)


def _penalised_record(names: list[str], report: Report, method: str, normalised: bool) -> Record:
    if report.first_stage or report.categories:
        what = "instruments" if report.first_stage else "an ordered outcome"
        raise DataError(f"penalty= cannot be combined with {what}")
    said = {"notes": list(report.notes), "data_warnings": list(report.warnings)}
    rest: dict[str, Any] = {"report": report.to_dict(), "nobs": report.nobs, **said}
    return Record(names, method, normalised=normalised, **rest)


def _penalised_arrays(
    x: Any,
    y: Any,
    names: Sequence[str] | None,
    normalize: int | str | None,
    method: str,
    penalty: Penalty,
    seed: int,
    sides: dict[str, Any],
) -> Result:
    normalize = None if normalize is False else normalize
    options: dict[str, Any] = {**sides, "names": names, "normalize": normalize}
    options["outcome"] = None if method in FAMILIES else "auto"
    if is_wide(x):
        batch, columns, report = prepare_wide(x, y, **options)
        given, record = None, _penalised_record(columns, report, method, normalize is not None)
        head, record = fit_penalised(batch, record, penalty, {}, False, seed)
    else:
        given, table = TrainingData(x, y, **sides), prepare_arrays(x, y, penalised=True, **options)
        head, record = _run_penalised(table, method, penalty, normalize is not None, seed)
    announce(record.failure, record.warnings, stacklevel=4)
    return Result(head, record, None, given)


def _run_baseline(
    table: TabularDataModule, family: str, config: Config
) -> tuple[MonotoneIndex, Record]:
    """Fit a parametric family, by running the start's Newton solver to the end."""
    table.known_link = True
    table.setup("fit")
    try:
        centre, record = table.start.centre, replace(table.record, method=family)
        head = MonotoneIndex(len(record.names), device=centre.device, dtype=torch.float64)
        fit = fit_ologit if family == "ologit" else fit_baseline
        return head, fit(head, table.rows, record, table.start, config.covariance)
    except DataError as error:  # a warning may hold the cause, such as a few 9s among 0s and 1s
        raise DataError(". Also, ".join([str(error), *table.record.data_warnings])) from None
    finally:
        table.teardown("fit")


def _callers_names(formula: str) -> dict[str, Any]:
    """Return those of the caller's variables that the formula mentions."""
    frame = sys._getframe(2)
    visible = ChainMap(dict(frame.f_locals), frame.f_globals)
    mentioned = set(re.findall(r"[^\W\d]\w*", formula))
    known = {name for name in ("np", "numpy") if visible.get(name) is sys.modules.get("numpy")}
    return {name: visible[name] for name in mentioned - known if name in visible}
