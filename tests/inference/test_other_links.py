"""Links that no parametric fit matches: coverage, the bread, and the choice of normalisation."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, ndtr
from torch.nn.functional import pad

import torch_semiparam as tsp
from benchmarks import coverage_links
from tests.samples import fit
from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, MemoryRows
from torch_semiparam.equation.pilot import least_penalty
from torch_semiparam.equation.score import estimate_link
from torch_semiparam.variance.bread import Bread

quiet = pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")


@pytest.mark.parametrize(
    ("truth", "covariates"),
    [
        ("count ceiling", "skewed"),
        ("tanh, low noise", "log-normal"),
        ("floor, low noise", "skewed"),
    ],
)
def test_intervals_cover_where_the_link_levels_off(truth, covariates):
    found = coverage_links.measure(
        coverage_links.Cell(truth, covariates, 2000), 30, index_test=False
    )
    assert found["converged"] == 1 and min(found["ratios"], found["effects"]) >= 0.85
    assert max(abs(found["ratio bias"]), abs(found["effect bias"])) < 0.7


def test_a_true_logit_costs_little():
    found = coverage_links.measure(
        coverage_links.Cell("binary logit", "skewed", 500), 30, index_test=False
    )
    assert found["MSE over parametric"] < 1.15


def clumps():
    """Units far apart on the index, the last of which falls where the others rise."""
    random = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(30 * 20), 20)
    z = np.append(np.linspace(-2, 1.5, 29), 4)[unit] + 0.06 * t * np.where(unit == 29, -1, 1)
    y = np.exp(0.7 * z + 0.1 * random.normal(size=600))
    return "y ~ x0 + C(unit)", pd.DataFrame({"y": y, "x0": 1.0 * t, "unit": unit})


def ceiling():
    x, y = coverage_links.Cell("count ceiling", "log-normal", 1000).sample(0)
    return "y ~ x0 + x1 + x2", pd.DataFrame(x, columns=["x0", "x1", "x2"]).assign(y=y)


@quiet
@pytest.mark.parametrize("table", [clumps, ceiling])
def test_the_bread_is_the_derivative_of_the_score(table, monkeypatch):
    breads, of = [], Bread.of
    monkeypatch.setattr(Bread, "of", lambda *given: breads.append(of(*given)) or breads[-1])
    fit(*table(), normalize="x0")
    [bread] = breads
    estimate, moves = bread.estimate, 0.3 * torch.linalg.cholesky(bread.unclustered)

    def score(move):
        point = estimate.coefficients + pad(move, (1, 0))
        return estimate_link(estimate.rows, estimate.equation, point).score()

    differences = torch.stack([(score(move) - score(-move)) / 2 for move in moves.T], 1)
    ratios = torch.linalg.solve(moves, bread.inverse @ differences).diagonal()
    assert ratios.median() == pytest.approx(1, abs=0.1) and (ratios > 0.5).all()


def test_only_levels_far_apart_stiffen_the_pilot():
    random = torch.Generator().manual_seed(0)
    x, effects = torch.randn(2, 1000, generator=random, dtype=torch.float64)
    unit = torch.arange(1000) % 20
    dummies = torch.eye(20, dtype=torch.float64)[unit, :19]
    designs = (
        Design(x[:, None], unit[:, None], None, 19),
        Design(torch.cat([x[:, None], dummies], 1)),
    )
    for design in designs:
        rows = MemoryRows(Batch(design, x))
        near, far = (
            least_penalty(rows, pad(spread * effects[:19], (1, 0), value=1.0)) for spread in (1, 5)
        )
        assert near == 0 and far > 100


def counts(n=1500):
    random = np.random.default_rng(1)
    data = pd.DataFrame(random.normal(size=(n, 3)), columns=["a", "b", "idle"])
    data["d"], data["firm"] = random.integers(0, 2, n), np.arange(n) % 150
    data["y"] = random.poisson(np.logaddexp(0, 0.4 * data["a"] + 1.2 * data["b"] + data["d"]))
    return data


def assert_alike(results, data, rtol):
    """Effects and predictions agree to a tenth of an error, and their errors to ``rtol``."""
    effects = [result.marginal_effects() for result in results]
    bands = [result.predict(data[:20], alpha=0.05) for result in results]
    width = bands[0]["upper"] - bands[0]["lower"]
    assert all(result.converged for result in results)
    for effect, band in zip(effects[1:], bands[1:], strict=True):
        gaps = (effect["effect"] - effects[0]["effect"]) / effects[0]["std_error"]
        assert gaps.abs().max() < 0.1
        np.testing.assert_allclose(effect["std_error"], effects[0]["std_error"], rtol)
        assert ((band["mean"] - bands[0]["mean"]).abs() < width / 40).all()
        np.testing.assert_allclose(band["upper"] - band["lower"], width, rtol)


@quiet
@pytest.mark.parametrize("options", [{}, {"cluster": "firm"}, {"efficient": True}])
def test_effects_and_predictions_do_not_depend_on_the_normalisation(options):
    data, names = counts(), ("a", "b") if "efficient" in options else ("a", "b", "idle")
    results = [fit("y ~ a + b + idle + d", data, normalize=name, **options) for name in names]
    assert_alike(results, data, 0.02)


@quiet
def test_nor_do_they_for_wealth_on_income_age_and_their_squares(data_dir):
    data = pd.read_parquet(data_dir / "k401ksubs.parquet")
    formula, names = "nettfa ~ e401k + inc + I(inc**2) + age + I(age**2)", ("inc", "age", None)
    assert_alike([fit(formula, data, normalize=name) for name in names], data, 0.02)


@quiet
def test_the_first_coefficient_can_leave_the_sign_it_started_with():
    random = np.random.default_rng(0)
    x = random.uniform(10, 100, 4000)
    y = np.exp(0.04 * x) - 3 + 5 * random.normal(size=4000)
    data = pd.DataFrame({"x": x, "d": random.integers(0, 2, 4000)})
    data["y"] = y + np.exp(0.04 * x) * data["d"]
    start, result = (
        fit("y ~ x + I(x**2) + d", data, normalize="x", method=m) for m in ("ols", "kmbgd")
    )
    assert start.params["x"] == -1 and result.params["x"] == 1 and result.converged


def test_a_weak_normalised_covariate_marks_the_ratios():
    with pytest.warns(tsp.DataWarning) as seen:
        result = tsp.fit("y ~ a + b + idle + d", counts(), normalize="idle", progress=False)
    assert any("ratios to it mean nothing" in str(warning.message) for warning in seen)
    assert result.converged and repr(result).count("no meaning") == 3


def test_with_no_clear_covariate_the_fit_is_refused():
    data = counts().assign(y=np.random.default_rng(0).poisson(1, 1500))
    weakest = data[["a", "b", "idle"]].corrwith(data["y"]).abs().idxmin()
    with pytest.raises(tsp.DataError, match=f"'{weakest}' is weak"):
        fit("y ~ a + b + idle + d", data, normalize=weakest)


@pytest.mark.parametrize("levels_off", [True, False])
def test_short_units_warn_of_bias_only_under_a_link_far_from_logit(levels_off):
    random = np.random.default_rng(0)
    unit = np.repeat(np.arange(600), 10)
    x, w = random.normal(size=6000), random.exponential(size=6000) - 1
    z = x + w + random.normal(size=600)[unit]
    chance = 0.05 + 0.6 * ndtr(z / 0.7) if levels_off else expit(z)
    data = pd.DataFrame({"y": random.random(6000) < chance, "x": x, "w": w, "unit": unit})
    with pytest.warns(tsp.DataWarning) as seen:
        result = tsp.fit("y ~ x + w | unit", data, normalize="x", progress=False)
    assert result.converged
    assert any("may be biased" in str(warning.message) for warning in seen) == levels_off


def test_a_level_near_the_links_floor_points_to_the_bootstrap():
    random = np.random.default_rng(0)
    x, g = random.normal(size=8000), random.integers(0, 3, 8000)
    chance = 0.2 + 0.8 * expit(2 * (x + np.array([0, 1, -2.2])[g]))
    data = pd.DataFrame({"y": random.random(8000) < chance, "x": x, "g": g})
    with pytest.warns(tsp.DataWarning, match=r"^'C\(g\)\[T.2\]': loosely determined.*bootstrap"):
        tsp.fit("y ~ x + C(g)", data, progress=False)


@pytest.mark.parametrize(
    ("truth", "covariates", "warns"),
    [
        ("floor, low noise", "few values", True),
        ("floor, low noise", "skewed", False),
        ("count Poisson", "few values", False),
    ],
)
def test_a_kink_between_few_values_of_the_index_casts_doubt_on_slopes(truth, covariates, warns):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        tsp.fit_arrays(*coverage_links.Cell(truth, covariates, 2000).sample(0), progress=False)
    assert any("slope between them is a guess" in str(own.message) for own in seen) == warns
