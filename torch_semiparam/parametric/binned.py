"""A generalised linear model in a few functions of the index, fitted to rows binned along it."""

from __future__ import annotations

import math

import numpy as np
import scipy

from torch_semiparam.core.host import silent, weighted_products
from torch_semiparam.parametric.families import Canonical

_MOST_STEPS = 40  # reached only where the index separates the outcomes
_SETTLED = 1e-5  # a step's gain over the deviance; Newton's next would be about its square
_LONGEST_LAST = 2.0  # in the latent index; the last step is taken without a check of the loss
_RIDGE = 1e-10  # of each diagonal entry, for functions that the occupied bins cannot tell apart


def solve_ridged(hessian: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``hessian⁻¹ right``, after adding a trace of ridge to ``hessian`` in place."""
    diagonal = hessian.reshape(-1)[:: len(hessian) + 1]
    diagonal += _RIDGE * diagonal + 1e-300
    _, _, solution, singular = scipy.linalg.lapack.dgesv(hessian, right)
    if singular:
        raise ArithmeticError("the curvature along the index is singular")
    return solution


@silent
def fit_binned(
    family: Canonical,
    basis: np.ndarray,
    weight: np.ndarray,
    means: np.ndarray,
    penalty: np.ndarray | None = None,
    start: np.ndarray | None = None,
    within: int | None = None,
) -> np.ndarray:
    """Return the γ that minimises ``Σ weight · deviance(means, F(γ'basis)) + γ' penalty γ``.

    Args:
        basis: ``(K, bins)``.
        weight: each bin's, all positive; ``means`` is its mean outcome.
        within: raise an ArithmeticError if it has not settled in so many steps.
    """
    penalty = np.zeros((len(basis),) * 2) if penalty is None else penalty
    weighted = basis * weight

    def solve(curvature: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return solve_ridged(weighted_products(basis, weight * curvature) + penalty, gradient)

    gamma = start
    if gamma is None:
        level = family.first_mean(means, weight @ means / weight.sum())
        latent = family.latent(level)
        slope = family.cumulant(latent)[2]
        gamma = solve(slope, weighted @ (slope * latent - level + means))
        if family.name == "ols":
            return gamma
    if family.name == "ols":  # one step is exact, and the loss would lose its digits to y²
        return gamma - solve(np.ones(1), weighted @ (gamma @ basis - means) + penalty @ gamma)
    step, best, saturated = np.zeros_like(gamma), math.inf, family.saturated(means)
    accepted = gamma
    for _ in range(within or _MOST_STEPS):
        latent, pull = gamma @ basis, penalty @ gamma
        cumulant, level, slope = family.cumulant(latent)
        loss = float((cumulant - means * latent + saturated) @ weight + pull @ gamma / 2)
        if not loss <= best + 1e-12 * abs(best):
            step = step / 2
            gamma = accepted - step
            continue
        gradient = weighted @ (level - means) + pull
        best, step = loss, solve(slope, gradient)
        accepted, gamma = gamma, gamma - step
        if (gain := step @ gradient) <= _SETTLED * abs(loss):
            # Under separation the curvature vanishes, and a step that gains nothing may be huge.
            return gamma if gain >= 0 and abs(step @ basis).max() < _LONGEST_LAST else accepted
    if within:
        raise ArithmeticError(f"Newton's method did not settle in {within} steps")
    return accepted
