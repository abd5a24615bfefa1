"""Fixed-effects fits find the maximum where there is one, and drop the rows that leave none."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import torch_semiparam as tsp
from tests.data.tables import make


def skewed(seed, units, periods=3):
    rng = np.random.default_rng(seed)
    n, unit = units * periods, np.repeat(np.arange(units), periods)
    data = pd.DataFrame({"unit": unit, "p": rng.lognormal(0, 1.8, n), "q": rng.normal(size=n)})
    index = 1 - data.p + 0.5 * data.q + rng.normal(size=units)[unit]
    return data.assign(y=(index > rng.logistic(size=n)).astype(int))


def profile_maximum(data, log_cdf, periods=3):
    """Each unit's effect by ternary search, inside a search without derivatives for the slopes."""
    data = data[data.groupby("unit").y.transform("nunique") == 2]
    x = data[["p", "q"]].to_numpy().reshape(-1, periods, 2)
    signs = 2 * data.y.to_numpy().reshape(-1, periods) - 1

    def loss(slopes):
        index = x @ slopes
        low, high = -index.max(1) - 5, -index.min(1) + 5
        for _ in range(50):
            inner = np.stack([2 * low + high, low + 2 * high]) / 3
            left, right = log_cdf(signs * (index + inner[..., None])).sum(2)
            low, high = (
                np.where(left < right, inner[0], low),
                np.where(left < right, high, inner[1]),
            )
        return -left.sum()

    slopes = optimize.minimize(loss, [-1, 0.5], method="Nelder-Mead", options={"xatol": 1e-4}).x
    return slopes[1] / abs(slopes[0]), len(data)


@pytest.mark.parametrize("units", [150, 900])  # as dummies, and absorbed
@pytest.mark.parametrize(
    ("method", "log_cdf"), [("logit", special.log_expit), ("probit", special.log_ndtr)]
)
def test_a_skewed_covariate_is_not_taken_for_separation(method, log_cdf, units):
    data = skewed(units, units)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tsp.DataWarning)
        result = tsp.fit("y ~ p + q | unit", data, normalize="p", method=method, progress=False)
    ratio, rows = profile_maximum(data, log_cdf)
    assert result.converged and result.nobs == rows and "separation" not in str(result)
    assert result.params["q"] == pytest.approx(ratio, abs=1e-3)


def test_true_separation_is_still_reported():
    data = skewed(0, 900)
    data["dose"] = data.y * (data.unit % 10 == 0) * (1 + data.q.abs())
    with pytest.warns(tsp.ConvergenceWarning, match="no maximum"), warnings.catch_warnings():
        warnings.simplefilter("ignore", tsp.DataWarning)
        tsp.fit("y ~ p + q + dose | unit", data, normalize="p", method="logit", progress=False)


@pytest.mark.parametrize(("count", "outcome"), [(True, 0), (False, 0), (False, 1)])
def test_rows_that_two_small_sets_predict_together_are_dropped(count, outcome):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "seller": np.arange(400) % 4})
    data["buyer"] = data.seller // 2 * 2 + rng.integers(0, 2, 400)
    data["y"] = rng.poisson(2, 400) if count else rng.integers(0, 2, 400)
    data.loc[[0, 4, 8], ["buyer", "y"]] = [3, outcome]  # the only links between two blocs
    assert make("y ~ x | seller + buyer", data).report.nobs == 397
    data.loc[0, "y"] = 1 - outcome
    assert make("y ~ x | seller + buyer", data).report.nobs == 400
