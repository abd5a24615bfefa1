"""The default fit, end to end."""

import json
import logging
import warnings
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import torch_semiparam as tsp
from tests.samples import PAPER, TRUTH, fit, fit_paper, gap, grouped, small, trainer
from torch_semiparam.config import Config, read_config

# Asymptotic standard deviations under Cauchy errors at n = 500,000, computed from the true link.
CAUCHY = np.array([0.0174, 0.0098, 0.0097, 0.0203, 0.0443, 0.0082, 0.0107, 0.0176, 0.0407])
MROZ = "inlf ~ educ + nwifeinc + exper + expersq + age + kidslt6 + kidsge6"
RANDHIE = "mdvis ~ disea + lncoins + idp + lpi + fmde + physlm + hlthg + hlthf + hlthp"


@pytest.fixture(scope="module")
def data():
    return tsp.simulate(300_000)  # enough for minibatches


@pytest.fixture(scope="module")
def result(data):
    return fit_paper(data)


def test_a_million_rows_recover_what_logit_misses():
    data = tsp.simulate(1_000_000)
    result, truth = fit_paper(data), data.attrs["coefficients"]
    assert result.converged and gap(result, truth) < 4
    np.testing.assert_allclose(result.std_errors[1:], CAUCHY / 2**0.5, rtol=0.1)
    assert gap(result, fit_paper(data, method="logit")) > 8


def test_the_seed_does_not_matter(data, result):
    assert fit_paper(data).params.equals(result.params)
    gaps = [gap(result, fit_paper(data, seed=seed)) for seed in range(1, 5)]
    assert min(gaps) > 0 and max(gaps) < 0.05


@pytest.mark.parametrize("column", ["x0", "x5"])
def test_units_and_origins_do_not_matter(data, result, column):
    assert gap(result, fit_paper(data.assign(**{column: data[column] + 1e6}))) < 0.05
    rescaled = fit_paper(data.assign(**{column: data[column] * 1e6}))
    factors = pd.Series(1e-6 if column == "x0" else 1.0, result.params.index)
    factors[column] *= 1e6
    assert gap(result, rescaled.params * factors) < 0.05
    np.testing.assert_allclose(rescaled.std_errors * factors, result.std_errors, rtol=1e-3)


def test_the_order_of_rows_does_not_matter(data, result):
    assert gap(result, fit_paper(data.sort_values("y"))) < 0.1


@pytest.mark.parametrize("n", [5000, 300_000])
@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("kind", ["lognormal", "wild cells"])
def test_heavy_tails_and_wild_cells(n, column, kind):
    random = np.random.default_rng(0)
    x = random.normal(size=(n, 3))
    if kind == "lognormal":
        x[:, column] = random.lognormal(0, 2, n)
    y = x @ TRUTH > random.standard_cauchy(n)
    if kind == "wild cells":
        x[random.choice(n, 5), column] = 99999
    result = tsp.fit_arrays(x, y, progress=False)
    assert result.converged and gap(result, dict(zip(["x0", "x1", "x2"], TRUTH, strict=True))) < 4
    assert result.std_errors.max() < 10 / n**0.5  # so that the truth is not covered by vast errors


@pytest.mark.filterwarnings("ignore::torch_semiparam.ConvergenceWarning")
def test_an_index_in_clumps_gets_a_narrower_bandwidth():
    random = np.random.default_rng(0)
    x = np.c_[random.normal(size=(20_000, 2)), 300 * random.integers(0, 2, 20_000)]
    x[:, 2] += random.normal(size=20_000)
    y = x @ TRUTH + 3 * np.tanh(x @ TRUTH) + random.normal(size=20_000)
    adjusted, unadjusted = (
        tsp.fit_arrays(x, y, progress=False, config={"smoothing": {"adjust": adjust}})
        for adjust in (True, False)
    )
    errors = [(abs(r.params - TRUTH) / r.std_errors).max() for r in (adjusted, unadjusted)]
    assert adjusted.converged and errors[0] < 4 < errors[1]


@pytest.mark.parametrize("nonzero", [0.05, 0.1, 0.15, 0.25, 0.4])
@pytest.mark.parametrize("seed", range(3))
def test_covariates_that_are_mostly_zero(nonzero, seed):
    random = np.random.default_rng(seed)
    x = random.exponential(2, (20_000, 3)) * (random.random((20_000, 3)) < nonzero)
    result = tsp.fit_arrays(x, x @ TRUTH > random.standard_t(4, 20_000), progress=False)
    assert result.converged and (abs(result.params - TRUTH) < 4 * result.std_errors)[1:].all()


def test_a_missing_value_code_in_many_rows_is_survived_and_named():
    x, y = small(20_000)
    x[:600, 1] = 99999
    with pytest.warns(tsp.DataWarning) as caught:
        result = tsp.fit_arrays(x, y, progress=False)
    assert any("3% of the rows" in str(warning.message) for warning in caught)
    assert result.converged and (abs(result.params - TRUTH) < 4 * result.std_errors)[1:].all()


def test_a_dummy_that_a_sample_would_miss():
    x, y = small(200_000)
    rare = torch.zeros(200_000, 1).index_fill_(0, torch.arange(7, 200_000, 5000), 1)
    result = tsp.fit_arrays(torch.cat([x, rare], 1), y, progress=False)
    assert result.converged and abs(result.params["x3"]) < 4 * result.std_errors["x3"] < 2


@pytest.mark.parametrize("outcome", ["count", "continuous"])
@pytest.mark.parametrize("efficient", [False, True])
def test_other_outcomes(outcome, efficient):
    x, random = small(20_000)[0].numpy(), np.random.default_rng(1)
    mean = np.logaddexp(0, x @ TRUTH)
    y = random.poisson(mean) if outcome == "count" else mean * (1 + random.normal(size=len(x)))
    result = tsp.fit_arrays(x, y, efficient=efficient, progress=False)
    assert result.converged and (abs(result.params - TRUTH) / result.std_errors).max() < 4
    assert np.abs(result.predict(x) - mean).mean() < 0.04


@pytest.mark.parametrize("options", [{"method": "kbgd"}, {"method": "sbgd"}])
def test_the_full_sample_methods_agree(data, result, options):
    other = fit_paper(data, **options)
    assert other.converged and gap(result, other) < (0.05 if options["method"] == "kbgd" else 0.5)
    np.testing.assert_allclose(other.std_errors, result.std_errors, rtol=0.03)


def test_the_efficient_score_is_more_precise(data, result):
    efficient = fit_paper(data, efficient=True)
    assert efficient.converged and gap(efficient, data.attrs["coefficients"]) < 4
    ratio = np.linalg.norm(efficient.std_errors[1:]) / np.linalg.norm(result.std_errors[1:])
    assert ratio == pytest.approx(0.83, abs=0.04)  # the efficiency bound


@pytest.mark.parametrize("options", [{}, {"method": "sbgd"}, {"efficient": True}])
def test_codes_give_what_dummies_give(options):
    data = grouped(5000)
    coded = fit("y ~ a + b + C(g)", data, normalize="a", **options)
    dummies = pd.get_dummies(data[["a", "b", "g"]], drop_first=True, dtype=float)
    dense = tsp.fit_arrays(dummies, data["y"], progress=False, **options)
    np.testing.assert_allclose(coded.params, dense.params, rtol=1e-6)
    np.testing.assert_allclose(coded.std_errors, dense.std_errors, rtol=1e-3)


def test_the_strongest_covariate_is_chosen_and_its_sign_handled():
    data = grouped(5000).eval("a = a * (a > 9)").drop(columns="a")
    result = fit("y ~ b + c", data)
    assert result.params.index[0] == "c" and result.params["c"] == -1
    assert result.params["b"] == pytest.approx(0.5, abs=0.1) and np.isnan(result.std_errors["c"])
    assert "'c' was chosen" in " ".join(str(result.summary()).split())


def test_the_link_is_monotone_bounded_and_close(data, result):
    index = torch.linspace(-500, 500, 100_001, dtype=torch.float64)
    link = result.module.link(index)
    assert (link.diff() >= 0).all() and link.min() > 0 and link.max() < 1
    truth = np.arctan(data.iloc[:, 1:] @ pd.Series(data.attrs["coefficients"])) / np.pi + 0.5
    assert (result.predict(data) - truth).abs().mean() < 0.006


def test_the_trainer_door_gives_the_same_numbers(data, result):
    model = tsp.MonotoneIndexModel()
    trainer().fit(model, tsp.TabularDataModule(PAPER, data, normalize="x0"))
    assert tsp.Result.from_model(model).cov.equals(result.cov)


def test_fit_is_quiet_and_leaves_the_process_alone(tmp_path, monkeypatch, capfd):
    def state():
        numpy = np.random.get_state()[1].tolist()
        level = logging.getLogger("lightning.pytorch").level
        return torch.get_rng_state().tolist(), numpy, torch.get_default_dtype(), level

    monkeypatch.chdir(tmp_path)
    x, y = small(300_000)
    tsp.fit_arrays(x[:500], y[:500], progress=False)
    before = state()
    with warnings.catch_warnings(action="error"), torch.no_grad():
        tsp.fit_arrays(x, y, progress=False)
        assert not torch.is_grad_enabled()
    assert state() == before and not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
    tsp.fit_arrays(x, y)
    assert "fitting" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"smothing": {"order": 4}}, "smothing"),
        ({"solver": {"anchor_evry": 2}}, "anchor_evry"),
        ({"smoothing": {"order": 5}}, "order"),
        ({"trainer": {"max_step": 2}}, "max_steps"),
        ({"format": 99}, "format 99"),
    ],
)
def test_a_mistaken_config_is_an_error(config, message):
    with pytest.raises(tsp.DataError, match=message):
        tsp.fit_arrays(*small(500), config=config)


@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
@pytest.mark.parametrize("name", ["flights", "k401ksubs", "hmr1986", "trade_panel"])
def test_real_tables_agree_with_an_independent_solver(data_dir, name):
    expected = json.loads((data_dir / "reference.json").read_text())[name]
    path = data_dir / f"{name}.parquet"
    result = fit(expected["formula"], path, normalize=expected["normalize"])
    assert result.converged and result.nobs == expected["nobs"]
    assert result.params.iloc[0] == expected["sign"] and gap(result, expected["params"]) < 0.5
    errors = pd.Series(expected["std_errors"])
    np.testing.assert_allclose(result.std_errors[errors.index], errors, rtol=0.1)


@pytest.mark.parametrize(
    ("name", "formula", "by"), [("mroz", MROZ, "educ"), ("randhie", RANDHIE, "disea")]
)
def test_rough_tables_converge_to_one_root(data_dir, name, formula, by):
    table = pd.read_parquet(data_dir / f"{name}.parquet")
    result = fit(formula, table, normalize=by)
    moved = table.sort_values(formula.split()[0]).assign(**{by: lambda t: t[by] + 1e6})
    assert result.converged and gap(result, fit(formula, moved, normalize=by)) < 0.1


def test_the_default_config_file_lists_every_default():
    path = Path(__file__).parents[1] / "configs" / "default.yaml"
    assert yaml.safe_load(path.read_bytes()) == asdict(Config()) == asdict(read_config(path))
