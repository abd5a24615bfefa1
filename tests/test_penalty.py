"""Fits under a ridge, and sparse input."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.special import expit

import torch_semiparam as tsp
from torch_semiparam.cli import main
from torch_semiparam.equation.held_out import EstimatedLink
from torch_semiparam.smoothing.table import knot_points

linear_model = pytest.importorskip("sklearn.linear_model")


def log_loss(y, mean):
    return -np.mean(np.log(np.where(y, mean, 1 - mean)))


def wide(rows, columns, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 20)) @ random.normal(size=(20, columns)) / 20
    x += 0.1 * random.normal(size=x.shape)
    index = x @ random.normal(size=columns)
    return x, (2 * index / index.std() > random.logistic(size=rows)) * 1


def hashed(rows, columns, seed=0):
    random = np.random.default_rng(seed)
    places = random.choice(columns, 400, replace=False)[random.integers(400, size=(rows, 6))]
    starts = 6 * np.arange(rows + 1)
    x = sparse.csr_matrix((np.ones(6 * rows), places.ravel(), starts), (rows, columns))
    return x, (0.6 * x @ random.normal(size=columns) > random.logistic(size=rows)) * 1


@pytest.fixture(scope="module")
def firms():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"x": random.normal(size=12_000), "z": random.normal(size=12_000)})
    table["firm"] = random.integers(1000, size=len(table))
    index = 2 * table.x - table.z + 0.6 * random.normal(size=1000)[table.firm]
    table["y"] = (index > random.logistic(size=len(table))) * 1
    return table[:6000], table[6000:]


@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("method", ["logit", "poisson", "ols"])
def test_a_known_link_gives_scikit_learns_ridge(method, container):
    x, y = wide(150, 200)
    random = np.random.default_rng(1)
    weights, y = random.uniform(0.5, 2, 150), y if method == "logit" else random.poisson(1 + 3 * y)
    rival = {
        "logit": linear_model.LogisticRegression(C=1 / 3, tol=1e-10, max_iter=1000),
        "poisson": linear_model.PoissonRegressor(alpha=3 / weights.sum(), tol=1e-10, max_iter=1000),
        "ols": linear_model.Ridge(alpha=3),
    }[method].fit(x + 1, y, sample_weight=weights)
    options = {"method": method, "normalize": False, "weights": weights}
    result = tsp.fit_arrays(container(x + 1), y, penalty=3, **options)
    np.testing.assert_allclose(result.params[1:], np.ravel(rival.coef_), atol=2e-4)
    expected = rival.predict_proba(x + 1)[:, 1] if method == "logit" else rival.predict(x + 1)
    np.testing.assert_allclose(result.predict(container(x + 1)), expected, atol=1e-3)
    assert result.converged and result.penalty == {"covariates": 3}


def test_the_estimated_links_loss_has_its_residual_and_slope_as_derivatives():
    table = 0.1 + 0.7 * knot_points(torch.zeros(0, dtype=torch.float64)).sigmoid()
    link = EstimatedLink(table, 0.3, 2.0, torch.ones_like(table) / len(table))
    latent = torch.linspace(-6, 6, 50, dtype=torch.float64, requires_grad=True)
    loss, first, second = link.derivatives(latent, torch.ones(50, dtype=torch.float64))
    torch.testing.assert_close(first, 0.7 * ((latent - 0.3) / 2).sigmoid() - 0.9, atol=1e-5, rtol=0)
    for value, derivative in ((loss, first), (first, second)):
        (found,) = torch.autograd.grad(value.sum(), latent, retain_graph=True)
        torch.testing.assert_close(found, derivative)


def test_a_slight_penalty_gives_the_free_links_estimate_where_logit_is_biased():
    random = np.random.default_rng(0)
    x = np.c_[random.normal(size=20_000), random.lognormal(size=20_000)]
    y = (random.random(20_000) < 0.7 * expit(2 * x.sum(1) - 2)) * 1
    free = tsp.fit_arrays(x, y, progress=False)
    penalised, logit = (tsp.fit_arrays(x, y, penalty=0.01, method=m) for m in ("kmbgd", "logit"))
    assert abs(penalised.params.x1 - free.params.x1) < free.std_errors.x1
    assert abs(logit.params.x1 - free.params.x1) > 5 * free.std_errors.x1
    assert np.abs(penalised.predict(x) - free.predict(x)).mean() < 0.01


def test_auto_is_as_good_as_the_best_ridge_with_more_columns_than_rows():
    x, y = wide(5300, 400)
    found = tsp.fit_arrays(x[:300], y[:300], penalty="auto").predict(x[300:])
    rivals = (linear_model.LogisticRegression(C=c).fit(x[:300], y[:300]) for c in (0.03, 0.3, 3))
    best = min(log_loss(y[300:], rival.predict_proba(x[300:])[:, 1]) for rival in rivals)
    assert log_loss(y[300:], found) < 1.03 * best < 0.6


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_an_amounts_unit_changes_nothing(unit):
    x, _ = wide(600, 30)
    y = np.tanh(x[:, :5].sum(1) * 3) + 0.1 * np.random.default_rng(1).normal(size=600)
    results = [tsp.fit_arrays(x, y * own, penalty="auto") for own in (3.0, unit)]
    assert results[1].converged and results[1].module.link.family == "spline"
    np.testing.assert_allclose(results[0].predict(x) / 3, results[1].predict(x) / unit, atol=0.01)


def test_a_positive_amount_that_is_linear_is_not_bent_to_an_exponential():
    random = np.random.default_rng(0)
    x = random.lognormal(sigma=0.7, size=(1300, 6))
    mean = (x @ [3, -2, 1, 1, 0, 0]).clip(0)
    y = (mean + 0.1 * random.normal(size=1300)).clip(0)
    result = tsp.fit_arrays(x[:300], y[:300], penalty="auto")
    assert "scale of least squares" in repr(result) and result.predict(x).min() >= 0
    assert np.abs(result.predict(x[300:]) - mean[300:]).mean() < 0.06


def test_shrunken_levels_predict_better_than_none_and_every_row_is_predicted(firms, tmp_path):
    train, test = firms
    result = tsp.fit("y ~ x + z | firm", train, penalty="auto")
    without = tsp.fit("y ~ x + z", train, progress=False)
    found = result.predict(test, unseen="mean")
    assert not set(test.firm) <= set(train.firm) and found.notna().all()
    assert log_loss(test.y, found) < log_loss(test.y, without.predict(test))
    assert 0.5 < result.penalty["C(firm)"] * 0.6**2 < 2  # the prior's precision
    assert result.nobs == len(train) and "Intercept" not in result.params
    result.save(tmp_path / "model.tsp")
    loaded = tsp.load(tmp_path / "model.tsp")
    assert loaded.predict(test, unseen="mean").equals(found) and loaded.penalty == result.penalty


def test_a_formulas_units_change_nothing(firms):
    train = firms[0][:1000]
    one, other = (
        tsp.fit(f"y ~ I({k} * x) + z", train, penalty=50, normalize="z") for k in (1, 1000)
    )
    np.testing.assert_allclose(one.predict(train), other.predict(train), atol=1e-4)
    assert one.params.iloc[0] == -1


def test_a_seed_is_any_integer():
    x, y = wide(100, 20)
    own, numpys = (tsp.fit_arrays(x, y, penalty="auto", seed=seed) for seed in (3, np.int64(3)))
    assert own.penalty == numpys.penalty
    with pytest.raises(ValueError, match="seed must be an integer"):
        tsp.fit_arrays(x, y, penalty="auto", seed=None)


def test_clusters_stay_whole_in_the_folds():
    x, y = wide(100, 200)
    x, y, cluster = x.repeat(5, 0), y.repeat(5), np.arange(100).repeat(5)
    leaky, whole = (tsp.fit_arrays(x, y, penalty="auto", cluster=c) for c in (None, cluster))
    assert whole.penalty["covariates"] > 30 * leaky.penalty["covariates"]


def test_a_penalised_fit_gives_no_errors_and_says_why(firms):
    result = tsp.fit("y ~ x + z", firms[0], penalty=10)
    assert "none, since the penalty" in repr(result) and result.std_errors.isna().all()
    effects = result.marginal_effects()
    assert effects.effect["x"] > 0 and effects.std_error.isna().all()
    for call in (
        lambda: result.cov,
        lambda: result.predict(firms[1], alpha=0.05),
        lambda: result.wald_test("z"),
        result.bootstrap,
        result.index_test,
        result.specification_test,
        result.jackknife,
        result.mundlak,
    ):
        with pytest.raises(tsp.DataError, match="under penalty="):
            call()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        *(({"penalty": bad}, "positive number") for bad in (0, -1, "cv", True, float("nan"))),
        ({"method": "akmbgd"}, "akmbgd"),
        ({"outcome": "ordered"}, "outcome="),
        ({"efficient": True}, "efficient"),
        ({"freq_weights": "firm"}, "freq_weights"),
        ({"config": "paper"}, "config="),
        ({"trainer": {"devices": 2}}, "trainer="),
        ({"formula": "y ~ firm + [x ~ I(x + z)]"}, "instruments"),
    ],
)
def test_what_a_penalty_cannot_do_is_refused_by_name(firms, options, named):
    with pytest.raises(tsp.DataError, match=named):
        tsp.fit(**{"formula": "y ~ x + z", "data": firms[0], "penalty": 1, **options})


def test_the_command_line_takes_a_penalty_and_new_levels(firms, tmp_path):
    train, test, out = (str(tmp_path / name) for name in ("train.csv", "test.csv", "out"))
    firms[0][:1500].to_csv(train, index=False)
    firms[1].to_csv(test, index=False)
    assert main(["fit", train, "--formula", "y ~ x | firm", "--penalty", "3", "--out", out]) == 0
    assert main(["predict", out, test, "--unseen", "mean", "--out", out + ".csv"]) == 0
    expected = tsp.fit("y ~ x | firm", firms[0][:1500], penalty=3).predict(firms[1], unseen="mean")
    np.testing.assert_allclose(pd.read_csv(out + ".csv")["mean"], expected, atol=1e-6)


def test_hashed_columns_stay_sparse():
    x, y = hashed(6000, 1 << 18)
    tracemalloc.start()
    result = tsp.fit_arrays(x[:3000], y[:3000], penalty="auto")
    found, peak = result.predict(x[3000:]), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # a dense x has 6 GB
    used = np.unique(x.indices)
    narrow = tsp.fit_arrays(x[:3000, used].toarray(), y[:3000], penalty="auto")
    assert log_loss(y[3000:], found) < 0.62
    assert np.abs(found - narrow.predict(x[3000:, used])).max() < 0.02
    with pytest.raises(tsp.DataError, match="penalty='auto'"):
        tsp.fit_arrays(x, y)


def test_a_wide_fit_drops_incomplete_rows_and_is_saved(tmp_path):
    x, y = hashed(1000, 9000)
    x.data[0] = np.nan
    result = tsp.fit_arrays(x, y, penalty=2)
    found = result.predict(x)
    assert result.nobs == 999 and np.isnan(found[0]) and "more columns" in repr(result)
    np.testing.assert_allclose(tsp.fit_arrays(x[1:], y[1:], penalty=2).predict(x[1:]), found[1:])
    result.save(tmp_path / "model.tsp")
    np.testing.assert_allclose(tsp.load(tmp_path / "model.tsp").predict(x.toarray()), found)


@pytest.mark.parametrize("container", [sparse.coo_matrix, lambda x: torch.tensor(x).to_sparse()])
def test_without_a_penalty_sparse_rows_give_the_dense_fit(container):
    random = np.random.default_rng(0)
    x = np.c_[np.eye(6)[random.integers(6, size=5000)], random.normal(size=5000)]
    y = (x @ np.arange(7) / 4 > random.logistic(size=5000)) * (1 - x[:, 2])
    x[7, 6] = np.nan
    with pytest.warns(tsp.DataWarning):  # a level is collinear, and another has no event
        own, dense = (tsp.fit_arrays(m, y, normalize=6, progress=False) for m in (container(x), x))
        np.testing.assert_allclose(own.predict(container(x)), dense.predict(x), atol=1e-6)
    pd.testing.assert_series_equal(own.params, dense.params)
    pd.testing.assert_series_equal(own.std_errors, dense.std_errors)
