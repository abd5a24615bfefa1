"""The paper's Monte Carlo design."""

from typing import Literal, get_args

import numpy as np
import pandas as pd

Errors = Literal["cauchy", "t4", "chi2", "normal"]
_COEFFICIENTS = (1.0, 1.0, 1.0, 0.5, 2.0, 5.0, -0.5, -1.0, -2.0, -5.0)


def simulate(n: int, errors: Errors = "cauchy", seed: int = 0) -> pd.DataFrame:
    """Draw ``y = 1(x0 + x'β > u)``, with columns ``y`` and ``x0`` … ``x9``.

    x0 is standard normal, x1 Bernoulli(1/2), x2 Poisson(2), and the rest ``(χ²(1) − 1) / √2``. The
    error u is Cauchy, t(4), χ²(3) or standard normal, neither centred nor rescaled. A seed gives
    the same covariates under every law.

    >>> simulate(5).attrs["coefficients"]["x5"]
    5.0
    """
    if errors not in get_args(Errors):
        raise ValueError(f"errors must be one of {get_args(Errors)}, not {errors!r}")
    if n < 1:
        raise ValueError(f"n must be at least 1, not {n}")
    random = np.random.default_rng(seed)
    x = random.standard_normal((10, n))
    x[1], x[2] = random.integers(0, 2, n), random.poisson(2, n)
    for column in x[3:]:
        column[:] = (column**2 - 1) / np.sqrt(2)
    shocks = {
        "cauchy": lambda: random.standard_cauchy(n),
        "t4": lambda: random.standard_t(4, n),
        "chi2": lambda: random.chisquare(3, n),
        "normal": lambda: random.standard_normal(n),
    }[errors]()
    frame = pd.DataFrame(x.T, columns=[f"x{j}" for j in range(10)], copy=False)
    frame.attrs["coefficients"] = dict(zip(frame.columns, _COEFFICIENTS, strict=True))
    frame.insert(0, "y", (np.array(_COEFFICIENTS) @ x > shocks).astype(np.int64))
    return frame
