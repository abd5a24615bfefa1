"""`fit`, `fit_arrays` and `fit_selection`, which assemble the public parts and run them."""

from __future__ import annotations

import re
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import torch

from torch_semiparam.assembly.penalised import (
    require_penalisable,
    run_penalised_arrays,
    run_penalised_formula,
)
from torch_semiparam.assembly.runs import finish, refit_rows, run_fit
from torch_semiparam.assembly.selection import fit_two_steps
from torch_semiparam.assembly.settings import Method, outcome_for, resolve_config
from torch_semiparam.assembly.updates import updater
from torch_semiparam.config import ConfigLike
from torch_semiparam.data.arrays import is_wide
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.errors import DataError, announce
from torch_semiparam.inference.penalised import Penalty
from torch_semiparam.nn.nadaraya_watson import NadarayaWatson
from torch_semiparam.results.result import Result
from torch_semiparam.results.selection import SelectionResult
from torch_semiparam.results.training_data import TrainingData
from torch_semiparam.training.datamodule import TabularDataModule
from torch_semiparam.training.launch import PathLike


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
    settings = resolve_config(config, method, efficient, vcov, trainer)
    sides = {"weights": weights, "cluster": cluster, "positive": positive, "exposure": exposure}
    sides |= {"strata": strata, "freq_weights": freq_weights, "trials": trials, "read": read}
    sides["outcome"] = outcome_for(method, outcome)
    context = _callers_names(formula)
    if penalty is not None:
        unusable = {"log_dir": log_dir, "checkpoint_dir": checkpoint_dir, "smoother": smoother}
        require_penalisable(penalty, method, settings, sides | unusable)
        options = sides | {"context": context, "normalize": normalize or None}
        head, record = run_penalised_formula(formula, data, method, penalty, seed, options)
        return finish(head, record, context, TrainingData(data, None, **sides))
    table = TabularDataModule(
        formula,
        data,
        normalize=normalize,
        batch_size=settings.batch_size,
        seed=seed,
        context=context,
        **sides,
    )
    head, record, last = run_fit(
        table, method, settings, smoother, progress, log_dir, checkpoint_dir
    )
    refit = partial(refit_rows, method, settings, smoother, seed, {"context": context})
    given = TrainingData(data, None, **sides, refit=refit)
    update = updater(last, settings, smoother, formula, sides | {"context": context})
    return finish(head, record, context, given if table.succession.has_all_rows else None, update)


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
    settings = resolve_config(config, method, efficient, vcov, trainer)
    sides = {"weights": weights, "cluster": cluster, "positive": positive, "exposure": exposure}
    sides |= {"strata": strata, "freq_weights": freq_weights, "trials": trials}
    sides["outcome"] = outcome_for(method, outcome)
    if penalty is not None:
        unusable = {"log_dir": log_dir, "checkpoint_dir": checkpoint_dir, "smoother": smoother}
        require_penalisable(penalty, method, settings, sides | unusable)
        options = sides | {"names": names, "normalize": None if normalize is False else normalize}
        head, record = run_penalised_arrays(x, y, method, penalty, seed, options)
        return finish(head, record, None, None if is_wide(x) else TrainingData(x, y, **sides))
    table = TabularDataModule.from_arrays(
        x, y, names=names, normalize=normalize, batch_size=settings.batch_size, seed=seed, **sides
    )
    head, record, last = run_fit(
        table, method, settings, smoother, progress, log_dir, checkpoint_dir
    )
    if isinstance(x, torch.Tensor):
        head.to(x.device)
    refit = partial(refit_rows, method, settings, smoother, seed, {"names": names})
    given = TrainingData(x, y, **sides, refit=refit)
    options = sides | {"names": names, "normalize": record.names[0]}
    update = updater(last, settings, smoother, None, options)
    # A one-pass checkpoint may have held earlier rows, which x lacks.
    whole = record.nobs <= table.record.nobs and not is_wide(x)
    return finish(head, record, None, given if whole else None, update)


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
    settings = resolve_config(config, method, efficient, vcov, None)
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
    steps = partial(fit_two_steps, selection, outcome, method, settings, seed, context)
    result = steps(normalize, progress, given)
    first, second = result.selection._fit.record, result._fit.record
    announce(first.failure, first.warnings + second.warnings, stacklevel=3)
    result._refit = partial(steps, result.selection._fit.normalize, False)
    return result


def _callers_names(formula: str) -> dict[str, Any]:
    """Return those of the caller's variables that the formula mentions."""
    frame = sys._getframe(2)
    visible = ChainMap(dict(frame.f_locals), frame.f_globals)
    mentioned = set(re.findall(r"[^\W\d]\w*", formula))
    known = {name for name in ("np", "numpy") if visible.get(name) is sys.modules.get("numpy")}
    return {name: visible[name] for name in mentioned - known if name in visible}
