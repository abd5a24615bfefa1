"""A generalised linear model in a few functions of the index, fitted to rows binned along it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_semiparam.parametric.families import Family

_MOST_STEPS = 40  # reached only where the index separates the outcomes
_SETTLED = 1e-7  # a step's gain over the deviance; Newton's next would be about its square
_RIDGE = 1e-10  # of each diagonal entry, for functions that the occupied bins cannot tell apart


def fit_binned(
    family: Family,
    basis: Tensor,
    weight: Tensor,
    means: Tensor,
    penalty: Tensor | None = None,
    start: Tensor | None = None,
) -> Tensor:
    """The γ that minimises ``Σ weight · deviance(means, F(γ'basis)) + γ' penalty γ``.

    Args:
        basis: ``(K, bins)``.
        weight: each bin's, all positive; ``means`` is its mean outcome.
    """
    penalty = basis.new_zeros(len(basis), len(basis)) if penalty is None else penalty

    def solve(curvature: Tensor, gradient: Tensor) -> Tensor:
        hessian = torch.addmm(penalty, basis * curvature, basis.T)
        hessian.diagonal().mul_(1 + _RIDGE).add_(1e-300)
        return torch.linalg.solve(hessian, gradient)

    gamma = start
    if gamma is None:
        guess = family.guess(means, float(weight @ means / weight.sum()))
        _, first, second = family.derivatives(guess, means)
        gamma = solve(second * weight, basis @ (weight * (second * guess - first)))
        if family.name == "ols":
            return gamma
    step, best = torch.zeros_like(gamma), math.inf
    for _ in range(_MOST_STEPS):
        losses, first, second = family.derivatives(gamma @ basis, means)
        pull = penalty @ gamma
        loss = float(losses @ weight + pull @ gamma / 2)
        if not loss <= best + 1e-12 * abs(best):
            step = step / 2
            gamma = gamma + step
            continue
        gradient = torch.addmv(pull, basis, first * weight)
        best, step = loss, solve(second * weight, gradient)
        gamma = gamma - step
        if float(step @ gradient) <= _SETTLED * loss:
            break
    return gamma
