"""The model: an index with one coefficient fixed, and a link."""

from __future__ import annotations

import warnings
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, MemoryRows, Rows
from torch_semiparam.core.tensors import as_batch, as_rows
from torch_semiparam.equation.loss import index_loss
from torch_semiparam.equation.recent import Recent
from torch_semiparam.equation.score import Equation
from torch_semiparam.equation.spline import bin_rows, fit_spline
from torch_semiparam.formats import state_dict
from torch_semiparam.nn.link import CovarianceBuffer, Link, Resizing
from torch_semiparam.nn.nadaraya_watson import NadarayaWatson
from torch_semiparam.nn.scaler import Scaler
from torch_semiparam.parametric.start import family_of
from torch_semiparam.smoothing.scale import Collapsed
from torch_semiparam.smoothing.settings import Smoothing
from torch_semiparam.variance.joint import FullCovariance, JointCovariance
from torch_semiparam.variance.sandwich import Sandwich

# On a few hundred rows a higher-order kernel is all noise, and the bias it removes does no harm.
# Quartiles would shrink the bandwidth to nothing where a ReLU leaves most rows nearly tied.
_LEARNED_SMOOTHING = Smoothing(order=2, robust_scale=False)


class MonotoneIndex(Resizing):
    """``E[y | x] = G(±x0 + x'β)``, with G unknown and non-decreasing.

    Covariates and coefficients are in the user's units. Outputs have the dtype of the input, or
    float32 for half precision, and depend on no other row.

    Args:
        n_features: the number of columns, the normalised one (column 0) included.
        learned_features: the inputs come from an encoder in training. They are standardised, as in
            batch normalisation, and since any one of them may be useless, the coefficients have
            unit length in place of a first one of ±1.
        smoothing: how the link is estimated while training.
        smoother: the kernel layer that estimates it; by default the one that ``smoothing`` names.

    Attributes:
        beta: the free coefficients, ``(n_features − 1,)``: the only parameter.
        sign: the first coefficient. It is 1, or −1 where the start finds a negative effect, and is
            a buffer, so no optimizer can move it. With learned features `KMBGD` sets it in [−1, 1].
            After a parametric fit with ``normalize=False`` it is the raw coefficient.
        smoother: the `NadarayaWatson` that the score, the loss and the covariance call. It can be
            replaced, by a subclass too.
        link: G.
        covariance: the covariance of ``beta``; empty until it has been estimated. With many levels
            it is computed when first read, and stays empty past 8,000 columns.
        index_covariance: ``Cov(x_j, z)`` over the training rows; empty likewise.
        residuals: with instruments, ``(bins, 1 + k)``: shares of the training rows, each with its
            mean first-stage residuals. Those are the last k dense columns.
        residuals_error: a factor of the covariance of their error, for the errors of effects.
        centre: the typical row of dense columns from which inference measures the index.
        converged: whether the last run was shown to end at the estimate.

    >>> head = MonotoneIndex(3)
    >>> head.index(torch.tensor([[2.0, 5.0, 7.0]])).tolist()
    [2.0]
    """

    sign: Tensor
    centre: Tensor
    covariance = CovarianceBuffer(0)
    index_covariance: Tensor
    residuals: Tensor
    residuals_error: Tensor
    converged: Tensor
    format_version: Tensor

    def __init__(
        self,
        n_features: int,
        *,
        learned_features: bool = False,
        smoothing: Smoothing | None = None,
        smoother: NadarayaWatson | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if n_features < 1:
            raise ValueError(f"n_features must be at least 1, not {n_features}")
        self.n_features, self.learned_features = n_features, learned_features
        self.smoothing = smoothing or (_LEARNED_SMOOTHING if learned_features else Smoothing())
        self.beta = nn.Parameter(torch.zeros(n_features - 1, device=device, dtype=dtype))
        self.register_buffer("sign", torch.ones(1, device=device, dtype=dtype))
        for name in ("centre", "index_covariance", "residuals", "residuals_error"):
            self.register_buffer(name, torch.zeros(0, device=device, dtype=dtype))
        self.register_buffer("covariance", torch.zeros(0, 0, device=device, dtype=dtype))
        # Saved with the buffers but not one of them, since torch cannot average a flag.
        self.converged = torch.tensor(False, device="cpu")
        self.register_buffer("format_version", torch.tensor(state_dict.FORMAT, device=device))
        self.smoother = smoother or NadarayaWatson(self.smoothing.order, exact=self.smoothing.exact)
        self.link = Link(device, dtype)
        self.scaler = Scaler(n_features, device, dtype) if learned_features else None
        self.recent = Recent()
        if learned_features:  # a network is often validated once before it is trained
            self.link.store_placeholder()

    def extra_repr(self) -> str:
        learned = ", learned_features=True" if self.learned_features else ""
        return f"n_features={self.n_features}{learned}"

    def train(self, mode: bool = True) -> MonotoneIndex:
        self._update_link()
        return super().train(mode)

    def __getstate__(self) -> dict[str, Any]:
        self._update_link()
        return super().__getstate__()

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        self._update_link()
        super()._save_to_state_dict(state, prefix, *args)
        state[prefix + "converged"] = self.converged

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        state_dict.upgrade(state, prefix)
        self.recent.clear()
        self.link.absorb(None)
        self.converged = torch.tensor(bool(state.pop(prefix + "converged", False)), device="cpu")
        super()._load_from_state_dict(state, prefix, *args)

    @property
    def coefficients(self) -> Tensor:
        """All coefficients, ``(n_features,)``, the fixed one first."""
        return torch.cat([self.sign, self.beta])

    def index(self, x: Tensor | Design) -> Tensor:
        """Return ``±x0 + x'β`` for x of shape ``(..., n_features)``."""
        width = x.width if isinstance(x, Design) else x.shape[-1]
        if width != self.n_features:
            raise ValueError(f"x has {width} columns, but the model has {self.n_features}")
        if isinstance(x, Design):
            return x.matvec(self.coefficients.to(x.dense.dtype))
        x = self._at_least_float32(x)
        with _without_autocast(x):
            return (x if self.scaler is None else self.scaler(x)) @ self.coefficients.to(x.dtype)

    def _at_least_float32(self, x: Tensor) -> Tensor:
        dtype = x.dtype if x.is_floating_point() else self.beta.dtype
        return x.to(torch.promote_types(dtype, torch.float32))

    def forward(self, x: Tensor | Design) -> Tensor:
        """Return ``E[y | x]`` from the stored link, row by row."""
        self._update_link()
        return self.link(self.index(x))

    def loss(self, x: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return the paper's loss, ``mean_i ∫ Ĝ(t) − y_i dt`` from the mean index to ``z_i``.

        Ĝ comes from this batch and is held fixed, so the gradient in ``z_i`` is the weighted
        residual ``(Ĝ(z_i) − y_i) / n``, less its own smooth if ``smoothing.orthogonal``, and the
        gradient in ``beta`` is `KMBGD`'s score. The value grows with the index's scale: compare
        models by their predictions.

        In training mode the head remembers the batch, for ``KMBGD.step()`` and for a running link.

        Args:
            x: ``(n, n_features)``.
            y: ``(n,)``.
            weights: ``(n,)``, sampling weights.
        """
        # The grid's size changes with each batch, so tracing it would compile without end.
        eager = torch.compiler.disable(self._loss) if torch.compiler.is_compiling() else self._loss
        return eager(x, y, weights)

    def _loss(self, x: Tensor, y: Tensor, weights: Tensor | None) -> Tensor:
        batch = as_batch((x, y, weights), self.n_features)
        if self.training and x.grad_fn is not None and not self.learned_features:
            warnings.warn(
                "x carries gradients, but this head expects fixed columns with a strong first one; "
                "for an encoder's outputs use MonotoneIndex(k, learned_features=True)",
                stacklevel=3,
            )
        x = self._at_least_float32(x)
        with _without_autocast(x):
            if self.scaler is not None:
                x = self.scaler.track(x) if self.training else self.scaler(x)
                batch = replace(batch, x=Design(x.detach()))
            if self.training:
                self.recent.add(batch)
            batch, coefficients = batch.to(x.device), self.coefficients
            equation = self._equation(batch)
            index = x @ coefficients.to(x.dtype)
            return index_loss(index, batch, equation, coefficients.detach().double())

    def _equation(self, batch: Batch) -> Equation:
        """Return the loss's equation: the optimizer's if it has one, so that their scores agree."""
        optimizer = self.recent.optimizer
        if optimizer is not None and optimizer.equation is not None:
            return replace(optimizer.equation, layer=self.smoother)
        count = (optimizer and optimizer.count) or len(batch)
        family = None if self.learned_features else family_of(MemoryRows(batch))
        return Equation(self.smoothing, self.smoother, count, batch.y.new_zeros(0), family=family)

    def _update_link(self) -> None:
        """Fit the running link, which is put off until something reads it."""
        if not self.recent.stale:
            return
        self.recent.stale = False
        # A constant index keeps the last link. Buffers made in inference mode could not train.
        with suppress(Collapsed), torch.inference_mode(False), torch.no_grad():
            self._fit_spline(MemoryRows(self.recent.all().to(self.beta.device)))
            # These are for inference, and DDP needs buffers of one shape on every process.
            empty = self.sign[:0]
            self.link.store("spline", gamma=empty, spline_knots=empty, extremes=empty, bias=empty)

    def _fit_spline(self, rows: Rows) -> None:
        with _without_autocast(self.beta):
            self.link.store(**fit_spline(bin_rows(rows, self.coefficients.double())).buffers())

    @property
    def absorbed(self) -> JointCovariance | None:
        """The joint covariance, where it is not kept as matrices because levels are many."""
        return self.link.absorbed

    def store_covariances(self, beta: Tensor, cross: Tensor, link: Tensor) -> None:
        """Store Var(β), Cov(γ, β) and Var(γ), for the free β and the link's parameters γ."""
        self.link.absorb(None)
        self.covariance = beta.to(self.beta)
        self.link.cross_covariance, self.link.covariance = cross.to(self.beta), link.to(self.beta)

    def store_errors(self, joint: JointCovariance, influence: Sandwich | None = None) -> None:
        """Keep the joint covariance, in the buffers if it is small, and the rows' influence."""
        if isinstance(joint, FullCovariance):
            self.store_covariances(*joint.in_full())
            self.link.absorb(None, influence)
        else:
            self.link.absorb(joint, influence)

    def joint_covariance(self) -> JointCovariance | None:
        """Return the covariance of the coefficients and the link's γ, if it has been estimated."""
        if self.absorbed is not None or not self.link.covariance.numel():
            return self.absorbed
        if self.covariance.shape != (self.n_features - 1,) * 2:
            return None
        return FullCovariance(self.covariance, self.link.cross_covariance, self.link.covariance)

    def forget_inference(self) -> None:
        """Drop the covariance and the mark of convergence, since the coefficients have moved."""
        self.converged.fill_(False)
        self.recent.stale = bool(self.recent.batches)
        if self.absorbed is not None or self.link.influence is not None:
            self.link.absorb(None)
        if self.covariance.numel():
            self.covariance = self.covariance.new_zeros(0, 0)

    @torch.no_grad()
    def fit_link(self, x: Tensor, y: Tensor, weights: Tensor | None = None) -> MonotoneIndex:
        """Estimate the link from these rows at the present coefficients, and store it."""
        self._fit_link(as_rows((x, y, weights), self.n_features))
        return self

    @torch.no_grad()
    def _fit_link(self, rows: Rows) -> None:
        """Do `fit_link` for rows that may be spread over processes."""
        if self.scaler is not None:
            self.scaler.fit(rows)
            batch = rows.take_all()
            rows = MemoryRows(replace(batch, x=Design(self.scaler(batch.x.dense))), rows.group)
        self._fit_spline(rows)
        self.recent.clear()


def _without_autocast(like: Tensor) -> AbstractContextManager[Any]:
    # Entered only where it is needed, so that an exported graph holds no trace of it.
    kind = like.device.type
    on = kind != "meta" and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if on else nullcontext()
