"""The callback that ends a run with the link and the standard errors."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from torch_semiparam.errors import DataError
from torch_semiparam.training.embedding import check_batch, require_head_batch
from torch_semiparam.training.ending import end_run
from torch_semiparam.training.parts import begin_run, find_optimizer
from torch_semiparam.variance.subsamples import Variance


class SubsampleCovariance(Callback):
    """Estimates ``Λ⁻¹ Σ Λ⁻ᵀ / n`` when training ends, and stores it in ``head.covariance``.

    It also fits the link, and checks that the coefficients solve the full-sample equation. In
    one pass it reads no more rows: the updates have kept a weighted sample and exact sums.

    Where the loader's batches are not the head's own inputs, the LightningModule needs a method
    ``head_batch(batch)`` that returns ``(features, y)`` or ``(features, y, weights)``. If an
    encoder was trained too, only the link is fitted, and a warning says why.

    Args:
        subsamples: the paper's R. None uses all rows once, which costs about two passes.
        size: the rows in each subsample, drawn with replacement.
        robust: Σ from squared residuals, valid for any outcome, and the symmetric Λ. False gives
            the paper's: ``Ĝ(1 − Ĝ)``, for binary outcomes, and the total derivative.
        outlier_threshold: leave out a subsample whose Λ or Σ has a norm this many robust standard
            deviations from the median norm. None keeps all.
        seed: for the subsamples.
        vcov: with clusters, ``"CR1"`` or ``"CR3"``; see `fit`.
    """

    def __init__(
        self,
        subsamples: int | None = None,
        *,
        size: int = 3000,
        robust: bool = True,
        outlier_threshold: float | None = 3.0,
        seed: int = 0,
        vcov: str | None = None,
    ) -> None:
        self.variance = Variance(
            subsamples=subsamples,
            size=size,
            robust=robust,
            outlier_threshold=outlier_threshold,
            seed=seed,
            vcov=vcov,
        )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        begin_run(trainer)
        optimizer = find_optimizer(trainer)
        self._checked = optimizer.report.one_pass  # which reads no batch a second time
        if optimizer.report.one_pass:
            if self.variance.subsamples is not None or not self.variance.robust:
                raise DataError(
                    "in one pass the minibatches are the subsamples, and the errors are robust; "
                    "leave subsamples and robust at their defaults"
                )
            return
        require_head_batch(pl_module, optimizer)
        if optimizer.rows is not None:  # now, rather than after thousands of steps
            self.variance.check(optimizer.rows)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if not self._checked:
            self._checked = True
            check_batch(pl_module, find_optimizer(trainer), batch)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if hasattr(pl_module, "_end_training"):  # a MonotoneIndexModel knows more of its rows
            pl_module._end_training()  # type: ignore[operator]
        else:
            end_run(trainer, pl_module, self.variance)
