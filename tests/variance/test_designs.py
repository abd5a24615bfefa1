"""Surveys, collapsed tables and few clusters, against calculations that share no code with ours."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import torch_semiparam as tsp
from benchmarks.designs import survey
from tests.data.tables import Streamed
from tests.samples import fit, gap

SURVEY = {"normalize": "x", "weights": "w", "cluster": "psu", "strata": "stratum"}


def design_variance(influence, data, unit):
    """Of a total, by the textbook's formula for clusters drawn with replacement within strata."""
    totals = pd.Series(influence).groupby([data["stratum"].to_numpy(), unit]).sum()
    return totals.groupby(level=0).apply(lambda own: len(own) * own.var()).sum()


@pytest.mark.parametrize("cluster", ["psu", None])
def test_a_survey_has_the_errors_of_its_design(cluster):
    data = survey(0)
    result = fit("y ~ x + z", data, method="logit", **SURVEY | {"cluster": cluster})
    unit = data[cluster].to_numpy() if cluster else np.arange(len(data))
    x, w, y = (
        np.c_[data[["x", "z"]], np.ones(len(data))],
        data["w"].to_numpy(),
        data["y"].to_numpy(),
    )
    p = result.predict(data).to_numpy()
    b = np.linalg.lstsq(x, np.log(p / (1 - p)))[0]
    on_b = x * (w * (y - p))[:, None] @ np.linalg.inv(x.T * w * p * (1 - p) @ x)
    ratio = design_variance(on_b @ [-b[1] / b[0] ** 2, 1 / b[0], 0], data, unit)
    assert result.std_errors["z"] == pytest.approx(ratio**0.5, rel=1e-5)
    # A logit's average prediction is the mean outcome, so it must have that mean's error.
    mean = design_variance(w * (y - np.average(y, weights=w)) / w.sum(), data, unit)
    table = result.average_predictions()
    assert table["std_error"].item() == pytest.approx(mean**0.5, rel=1e-4)

    df = len(set(zip(data["stratum"], unit, strict=True))) - data["stratum"].nunique()
    assert (result.degrees_of_freedom == df).all() and "survey design" in repr(result)
    for half, error in [
        (result.conf_int().loc["z"].diff().iloc[1] / 2, result.std_errors["z"]),
        (table.eval("upper - mean").item(), table["std_error"].item()),
    ]:
        assert half == pytest.approx(stats.t.ppf(0.975, df) * error)
    assert result.wald_test("z").pvalue == pytest.approx(result.pvalues["z"])


def test_a_survey_is_the_same_however_it_is_numbered_held_or_saved(tmp_path):
    data = survey(1)
    result = fit("y ~ x + z", data, **SURVEY)
    result.save(tmp_path / "model.tsp")
    unique = data.assign(psu=data["stratum"].astype(str) + "/" + data["psu"].astype(str))
    arrays = {role: data[SURVEY[role]].to_numpy() for role in ("weights", "cluster", "strata")}
    for other in [
        fit("y ~ x + z", unique, **SURVEY),
        fit("y ~ x + z", Streamed(data), **SURVEY),
        tsp.fit_arrays(data[["x", "z"]], data["y"], **arrays, progress=False),
        loaded := tsp.load(tmp_path / "model.tsp"),
    ]:
        np.testing.assert_allclose(other.conf_int(), result.conf_int(), rtol=1e-4)
    pd.testing.assert_frame_equal(loaded.marginal_effects(data), result.marginal_effects())


def test_nhanes_has_the_mean_of_rs_survey(data_dir):
    data = pd.read_parquet(data_dir / "nhanes.parquet")
    design = {"weights": "WTMEC2YR", "cluster": "SDMVPSU", "strata": "SDMVSTRA"}
    result = fit("HI_CHOL ~ agecat + C(race) + C(RIAGENDR)", data, method="logit", **design)
    mean = result.average_predictions().iloc[0]
    assert (mean["mean"], mean["std_error"]) == pytest.approx((0.112143, 0.00544584), rel=1e-4)
    names = ["Intercept", "C(race)[T.3]", "C(RIAGENDR)[T.2]"]
    np.testing.assert_allclose(result.params[names], [-4.737983, -0.433219, 0.212760], rtol=1e-5)
    np.testing.assert_allclose(result.std_errors[names], [0.319499, 0.151193, 0.084613], rtol=1e-3)
    assert (result.degrees_of_freedom == 16).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "lonely", "cluster": "psu"}, "only one usable cluster of 'psu' in 'alone'"),
        ({"strata": "stratum", "cluster": ["psu", "lonely"]}, "one way of clustering"),
        ({"strata": "stratum", "cluster": "psu", "vcov": "CR3"}, "CR3.*strata"),
        ({"strata": "stratum", "method": "akmbgd"}, "one pass"),
        ({"strata": "stratum", "freq_weights": "n"}, "strata= cannot be combined"),
        ({"freq_weights": "w"}, "no whole number"),
        ({"freq_weights": "n", "method": "akmbgd"}, "one pass"),
        ({"trials": "n", "exposure": "w"}, "trials= cannot be combined"),
        ({"vcov": "CR1"}, "pass cluster="),
        ({"vcov": "HC3", "cluster": "psu"}, "vcov must be"),
    ],
)
def test_designs_that_cannot_work_are_refused_by_name(options, message):
    data = survey(0).assign(n=2)
    data["lonely"] = np.where((data["stratum"] == 0) & (data["psu"] == 0), "alone", "rest")
    with pytest.raises(tsp.DataError, match=message):
        fit("y ~ x + z", data, **options)


@pytest.fixture(scope="module")
def expanded():
    random, n = np.random.default_rng(0), 20_000
    data = pd.DataFrame({"x": random.normal(size=n).round(1), "d": random.integers(0, 2, n)})
    data = data.assign(z=random.integers(0, 4, n), g=random.integers(0, 3, n))
    index = data.eval("x + 0.5 * d - 0.3 * z + 0.2 * g")
    return data.assign(y=1 * (index > random.standard_t(3, n)), firm=(data["x"] * 10) % 37)


@pytest.mark.parametrize("method", ["kmbgd", "logit"])
@pytest.mark.parametrize("kind", ["freq_weights", "trials", "clustered"])
def test_a_collapsed_table_gives_what_the_expanded_one_does(expanded, method, kind):
    formula, cells = "y ~ x + d + z + C(g)", ["x", "d", "z", "g", "firm"]
    options = {"normalize": "x", "method": method}
    options |= {"cluster": "firm"} if kind == "clustered" else {}
    if kind == "trials":
        table = expanded.groupby(cells)["y"].agg(y="sum", n="size").reset_index()
        collapsed = fit(formula, table, trials="n", **options)
    else:
        table = expanded.value_counts().rename("n").reset_index()
        collapsed = fit(formula, table, freq_weights="n", **options)
    whole = fit(formula, expanded, **options)
    assert collapsed.nobs == whole.nobs and gap(whole, collapsed) < 0.1
    np.testing.assert_allclose(collapsed.std_errors, whole.std_errors, rtol=0.03)
    for table_of in (tsp.Result.marginal_effects, tsp.Result.average_predictions):
        errors = [table_of(own, by="g")["std_error"] for own in (collapsed, whole)]
        np.testing.assert_allclose(*errors, rtol=0.03)
    tests = [own.specification_test().statistic for own in (collapsed, whole)]
    assert tests[0] == pytest.approx(tests[1], rel=0.01)
    if method == "logit" and kind != "clustered":
        spread = collapsed.bootstrap(100, progress=False).std_errors / whole.std_errors
        assert spread.dropna().between(0.7, 1.3).all()


def test_successes_must_lie_within_their_trials():
    data = pd.DataFrame({"x": np.arange(30.0), "y": np.arange(30) % 7, "n": 5})
    with pytest.raises(tsp.DataError, match="no such count in 4 rows"):
        fit("y ~ x", data, trials="n")


def test_shares_of_many_trials_are_predicted_near_their_bounds():
    dose = np.linspace(-7, 7, 25)
    truth = stats.logistic.cdf(dose)
    data = pd.DataFrame(
        {"dose": dose, "share": np.random.default_rng(0).binomial(2000, truth) / 2000}
    )
    np.testing.assert_allclose(
        fit("share ~ dose", data).predict(data)[[0, 24]], truth[[0, 24]], atol=1e-3
    )


def unequal(sizes, treated, seed=0):
    random, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"g": g, "x": random.normal(size=len(g)), "d": 1.0 * np.isin(g, treated)})
    data["z"] = random.normal(size=len(g)) + random.normal(size=len(sizes))[g]
    noise = 0.5 * random.normal(size=len(sizes))[g] + random.normal(size=len(g))
    return data.assign(y=data.eval("3 * x + 0.5 * z + d") + noise)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("x + z + d", "x + z + d"), ("x + z | g", "x + z + C(g)")]
)
def test_cr3_is_the_jackknife_over_clusters(ours, theirs):
    data = unequal([300, 120, 60, *[15] * 9], range(0, 12, 3))
    with pytest.warns(tsp.DataWarning, match="only 12 clusters"):
        result = fit(f"y ~ {ours}", data, method="ols", normalize=False, cluster="g")
        usual = fit(f"y ~ {ours}", data, method="ols", normalize=False, cluster="g", vcov="CR1")
    names = [name for name in ("x", "z", "d") if name in ours]
    whole = smf.ols(f"y ~ {theirs}", data).fit()
    left_out = [smf.ols(f"y ~ {theirs}", data[data["g"] != g]).fit().params for g in range(12)]
    changes = (pd.DataFrame(left_out) - whole.params)[names]
    np.testing.assert_allclose(
        result.std_errors[names], (11 / 12 * (changes**2).sum()) ** 0.5, 1e-6
    )
    assert "jackknife (CR3)" in repr(result) and "P>|t|" in repr(result)
    df = (result.effective_clusters[names] - 1).clip(1)
    np.testing.assert_allclose(result.degrees_of_freedom[names], df)

    sandwich = smf.ols(f"y ~ {theirs}", data).fit(
        cov_type="cluster", cov_kwds={"groups": data["g"], "use_correction": False}
    )
    np.testing.assert_allclose(
        usual.std_errors[names], sandwich.bse[names] * (12 / 11) ** 0.5, 1e-6
    )
    assert np.isinf(usual.degrees_of_freedom).all()


def test_effective_clusters_follow_the_sizes_and_the_treated():
    def effective(sizes, treated):
        return fit("y ~ x + d", unequal(sizes, treated), normalize="x", cluster="g")

    many = effective([20] * 200, range(100))
    assert many.effective_clusters["d"] == pytest.approx(200, rel=0.1) and "CR3" not in repr(many)
    assert effective([20] * 200, range(4)).effective_clusters["d"] == pytest.approx(4, rel=0.15)
    with pytest.warns(tsp.DataWarning, match="'d': in effect a single cluster"):
        effective([20] * 200, [0])


def test_levels_within_clusters_get_no_errors_that_clusters_cannot_show():
    data = unequal([40] * 50, [])
    result = fit("y ~ x + z | g", data, normalize="x", method="ols", cluster="g")
    assert result.std_errors["z"] > 0 and result.std_errors.iloc[2:].isna().all()
    with pytest.warns(tsp.DataWarning, match="no intervals"):
        assert result.predict(data[:3], alpha=0.05)["lower"].isna().all()
    assert result.average_predictions(by="g")["std_error"].isna().all()
    means = data.groupby("g")["y"].mean()
    assert result.average_predictions()["std_error"].item() == pytest.approx(means.sem(), rel=1e-3)


def test_vcov_is_heeded_where_clusters_are_too_many_to_assess(monkeypatch):
    data, options = unequal([40] * 50, []), {"normalize": "x", "method": "ols", "cluster": "g"}
    expected = fit("y ~ x + z | g", data, vcov="CR1", **options).std_errors
    monkeypatch.setattr("torch_semiparam.variance.clusters._MOST_CELLS", 50)
    found = fit("y ~ x + z | g", data, vcov="CR1", **options).std_errors
    np.testing.assert_allclose(found, expected)
    with pytest.warns(tsp.DataWarning, match="too many for vcov='CR3'"):
        assert "jackknife" not in repr(fit("y ~ x + z", data, vcov="CR3", **options))


@pytest.mark.parametrize("units", [100, 1000])  # in a full matrix, and absorbed
def test_robust_errors_allow_for_fixed_effects(units):
    data = unequal([2] * units, [])
    differences = smf.ols("y ~ 0 + x + z", data.groupby("g").diff().dropna()).fit(cov_type="HC1")
    result = fit("y ~ x + z | g", data, method="ols", normalize=False)
    np.testing.assert_allclose(result.std_errors[["x", "z"]], differences.bse, rtol=1e-5)


@pytest.mark.parametrize("method", ["kmbgd", "logit"])
@pytest.mark.parametrize("levels", [1, 600])
def test_an_average_under_weights_that_follow_the_outcome_has_the_means_error(method, levels):
    random, n = np.random.default_rng(0), 120_000
    data = pd.DataFrame({"x": random.normal(size=n), "g": random.integers(0, levels, n)})
    data["y"] = 1 * (1.5 * data["x"] - 2 > random.logistic(size=n))
    data["w"] = np.where(data["y"] == 1, 2.0, 10.0)
    data = data[random.random(n) < 1 / data["w"]]
    with warnings.catch_warnings(action="ignore"):
        result = fit("y ~ x" + " | g" * (levels > 1), data, weights="w", method=method)
    deviations = data["w"] * (data["y"] - np.average(data["y"], weights=data["w"]))
    expected = np.linalg.norm(deviations) / data["w"].sum()
    assert result.average_predictions()["std_error"].item() == pytest.approx(expected, rel=0.03)


def test_a_saved_model_grows_linearly_and_keeps_its_errors(tmp_path):
    random, n = np.random.default_rng(0), 30_000
    data = pd.DataFrame({"x": random.normal(size=n), "z": random.normal(size=n)})
    data = data.assign(a=random.integers(0, 700, n), b=random.integers(0, 500, n))
    data["y"] = 1 * (data.eval("x + 0.5 * z") > random.logistic(size=n))
    result = fit("y ~ x + z | a + b", data, normalize="x")
    result.save(tmp_path / "model.tsp")
    assert (tmp_path / "model.tsp").stat().st_size < 2500 * len(result.params)
    loaded = tsp.load(tmp_path / "model.tsp")
    np.testing.assert_allclose(loaded.std_errors, result.std_errors, rtol=2e-3)
    for errors in (
        lambda own: own.marginal_effects(data, ["x", "z"])["std_error"],
        lambda own: own.average_predictions(data)["std_error"],
        lambda own: own.predict(data[:300], alpha=0.05).eval("upper - lower"),
        lambda own: own.link().eval("upper - lower"),
    ):
        np.testing.assert_allclose(errors(loaded), errors(result), rtol=0.03)
