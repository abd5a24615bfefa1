"""No fit depends on a column's origin or unit, on a dummy's coding, or on the levels' names."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torch_semiparam as tsp
from tests.test_absorbed import levels_absorbed

METHODS = ("kmbgd", "akmbgd", "kbgd", "sbgd", "logit", "probit", "poisson", "ols")
FORMULA = "y ~ x + z + d + kind | unit[t, t**2] + wave"
NUMBERS = ["x", "z", "t"]


def panel(rng, n, units):
    data = pd.DataFrame({"x": rng.normal(size=n), "t": rng.integers(-3, 4, n).astype(float)})
    unit, kind, wave = (rng.integers(0, size, n) for size in (units, 3, 4))
    trend = (rng.normal(size=units)[unit] * data.t + rng.normal(size=units)[unit] * data.t**2) / 12
    data = data.assign(z=rng.normal(size=n) + trend, d=rng.integers(0, 2, n), wave=wave)
    index = 1.5 * data.x + 0.5 * data.z + 0.6 * data.d + 0.3 * kind + 0.1 * wave + trend - 0.7
    data["y"] = (index > rng.logistic(size=n)).astype(int)
    return data.assign(unit=unit, kind=np.array(["a", "b", "c"])[kind])


def disguised(data, rng):
    """The same table in other terms, and each numeric column's new unit."""
    units = dict(zip(NUMBERS, rng.choice([-1, 1], 3) * 10 ** rng.uniform(-6, 6, 3), strict=True))
    origins = {"x": 10 ** rng.uniform(2, 6), "z": -(10 ** rng.uniform(2, 6)), "t": 2017}
    other = data.assign(**{name: (data[name] + origins[name]) * units[name] for name in NUMBERS})
    other["d"] = np.where(data.d == 1, -3, 7)
    other["kind"] = data.kind.map({"a": "z", "b": "m", "c": "k"})
    for name in ("unit", "wave"):
        other[name] = [
            f"level {k}" for k in rng.permutation(data[name].max() + 1)[::-1][data[name]]
        ]
    return other, units


def answers(data, method, kinds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tsp.DataWarning)
        result = tsp.fit(FORMULA, data, normalize="x", method=method, progress=False)
        effects = result.marginal_effects(variables=[*NUMBERS, "d"])
        means = result.average_predictions(at={"kind": kinds})
        assert result.converged
        return result.predict(data[:200], alpha=0.05).to_numpy(), effects, means


def discrepancies(method, seed, n, units):
    """How far the two tables' answers are apart, in standard errors, and their errors' ratios."""
    rng = np.random.default_rng(seed)
    data = panel(rng, n, units)
    other, units = disguised(data, rng)
    bands, effects, means = answers(data, method, ["a", "b", "c"])
    new_bands, new_effects, new_means = answers(other, method, ["z", "m", "k"])
    factors = np.array([*units.values(), -1.0])  # The dummy's change runs the other way.
    width, new_width = ((b[:, 2] - b[:, 1]) / 3.92 for b in (bands, new_bands))
    gaps = [
        (new_bands[:, 0] - bands[:, 0]) / np.maximum(width, 0.01),
        (new_effects.effect * factors - effects.effect) / effects.std_error,
        (new_means["mean"].to_numpy() - means["mean"]) / means.std_error,
    ]
    ratios = [
        np.maximum(new_width, 0.01) / np.maximum(width, 0.01),
        new_effects.std_error * abs(factors) / effects.std_error,
        new_means.std_error.to_numpy() / means.std_error,
    ]
    return np.abs(np.concatenate(gaps)).max(), np.abs(np.concatenate(ratios) - 1).max()


@pytest.mark.parametrize("absorbed", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_other_terms_for_the_same_table_change_no_answer(method, absorbed):
    with levels_absorbed(10 if absorbed else 10**9):
        gap, ratio = discrepancies(
            method, METHODS.index(method), *(6000, 36) if absorbed else (3000, 6)
        )
    assert gap < 0.02 and ratio < 0.02


def test_an_origin_a_billion_spreads_away_changes_no_coefficient():
    data = panel(np.random.default_rng(0), 3000, 6)
    near, far = (
        tsp.fit("y ~ x + z", rows, normalize="x", progress=False).params["z"]
        for rows in (data, data.assign(z=data.z + 1e9))
    )
    assert far == pytest.approx(near, abs=1e-4)
