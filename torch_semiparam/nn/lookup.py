"""Reading the link's table for very many rows on the CPU, faster than the plain formula."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

BLOCK = 1 << 16  # rows whose temporaries stay in the cache


def worth_blocking(index: Tensor) -> bool:
    """Whether `BlockedLookup` is faster. A traced graph fuses anyway, and must not count rows."""
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return not traced and index.device.type == "cpu" and index.numel() > BLOCK


class BlockedLookup(torch.autograd.Function):
    """``plain(index)``, in place and a block at a time. Derivatives come from ``plain`` itself.

    ``plain`` interpolates ``table``, whose knots are evenly spaced in ``d / (|d| + bend)`` with
    ``d = index − location``.
    """

    @staticmethod
    def forward(
        index: Tensor, table: Tensor, location: float, bend: float, plain: Callable[..., Tensor]
    ) -> Tensor:
        half, far = (len(table) - 1) / 2, min(1e9 * bend, 1e30)
        rises, middle = pad(table.diff(), (0, 1)), index.new_tensor(half)
        flat = index.reshape(-1)
        result = index.new_empty(index.shape)
        work = flat.new_empty(2, BLOCK)
        knots = flat.new_empty(BLOCK, dtype=torch.int32)
        for part, out in zip(flat.split(BLOCK), result.view(-1).split(BLOCK), strict=True):
            (position, spare), knot = work[:, : len(part)], knots[: len(part)]
            torch.sub(part, location, out=position).clamp_(-far, far)
            torch.abs(position, out=spare).add_(bend)
            torch.addcdiv(middle, position, spare, value=half, out=position)
            knot.copy_(position).clamp_(0, len(table) - 1)  # NaN converts to anything
            torch.index_select(table, 0, knot, out=out)
            out.addcmul_(torch.index_select(rises, 0, knot, out=spare), position.frac_())
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.plain = inputs[-1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return BlockedLookup.jvp(ctx, gradient), None, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        # Row by row, the Jacobian is diagonal, and so its own transpose.
        return torch.func.vjp(ctx.plain, *ctx.saved_tensors)[1](tangent)[0]

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], index: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return BlockedLookup.apply(index, *rest), axes[0]
