"""Parametric fits without a normalised covariate, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod import families

import torch_semiparam as tsp
from tests.samples import fit
from tests.test_absorbed import levels_absorbed
from torch_semiparam.cli import main

FAMILIES = {
    "logit": ("y", families.Binomial()),
    "probit": ("y", families.Binomial(families.links.Probit())),
    "poisson": ("count", families.Poisson()),
    "ols": ("level", families.Gaussian()),
}


@pytest.fixture(scope="module")
def data():
    random, n = np.random.default_rng(0), 2400
    frame = pd.DataFrame({"age": random.uniform(20, 60, n), "d": random.integers(0, 2, n)})
    frame = frame.assign(
        arm=random.choice(list("abc"), n), g=np.arange(n) % 30, noise=random.normal(size=n)
    )
    index = frame.eval("0.02 * age + 0.5 * d + g / 40 - 1.3") + 0.4 * (frame["arm"] == "b")
    frame["years"] = random.uniform(0.5, 2, n)
    frame["count"], frame["level"] = random.poisson(np.exp(index)), index + random.normal(size=n)
    return frame.assign(y=1 * (index > random.logistic(size=n)))


@pytest.mark.parametrize("method", FAMILIES)
@pytest.mark.parametrize("terms", ["d + age + arm", "d", "arm", "d + age + C(g)", "arm + C(g)"])
def test_raw_fits_match_statsmodels(data, method, terms, tmp_path):
    outcome, family = FAMILIES[method]
    theirs = smf.glm(f"{outcome} ~ {terms}", data, family=family).fit(cov_type="HC0", tol=1e-13)
    with levels_absorbed(10):
        ours = fit(f"{outcome} ~ {terms}", data, method=method, normalize=False)
    ours.save(tmp_path / "model.tsp")
    for result in (ours, tsp.load(tmp_path / "model.tsp")):
        names = result.params.index
        assert names[0] == "Intercept" and set(names) == set(theirs.params.index)
        np.testing.assert_allclose(result.params, theirs.params[names], rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(result.std_errors, theirs.bse[names], rtol=1e-6)
        np.testing.assert_allclose(result.cov, theirs.cov_params().loc[names, names], 1e-5, 1e-8)
        assert result.log_likelihood == pytest.approx(theirs.llf, rel=1e-9)
        for rows in (data[:5], data[:300]):
            linear = theirs.get_prediction(rows, which="linear")
            expected = np.c_[linear.predicted, linear.conf_int()]
            np.testing.assert_allclose(
                result.predict(rows, kind="index", alpha=0.05), expected, atol=1e-6
            )
        np.testing.assert_allclose(result.predict(data), theirs.predict(data), atol=1e-6)
    assert (
        "Intercept" in repr(ours) and "Log-likelihood" in repr(ours) and "fixed " not in repr(ours)
    )


def test_effects_and_predictions_do_not_depend_on_the_scale(data):
    options = {"method": "probit", "weights": "years", "cluster": "g", "vcov": "CR3"}
    raw, ratios = (fit("y ~ d + age + arm", data, normalize=n, **options) for n in (False, "age"))
    for of in (tsp.Result.marginal_effects, tsp.Result.average_predictions):
        pd.testing.assert_frame_equal(of(raw).iloc[:, :3], of(ratios).iloc[:, :3], rtol=0.01)
    np.testing.assert_allclose(
        raw.predict(data, alpha=0.05), ratios.predict(data, alpha=0.05), 1e-4
    )
    ratio = raw.hypothesis("d / age").iloc[0]
    np.testing.assert_allclose(ratio[:2], [ratios.params["d"], ratios.std_errors["d"]], rtol=1e-5)
    with pytest.raises(tsp.DataError, match="different scales"):
        tsp.compare([raw, ratios])


def test_odds_and_rate_ratios(data):
    theirs = smf.poisson("count ~ d", data, exposure=data["years"]).fit(disp=0, cov_type="HC0")
    ours = fit("count ~ d", data, method="poisson", exposure="years")
    expected = np.exp(np.c_[theirs.params, theirs.conf_int()])
    np.testing.assert_allclose(ours.rate_ratios()[["estimate", "lower", "upper"]], expected, 1e-6)
    assert ours.log_likelihood == pytest.approx(theirs.llf)
    cells = pd.crosstab(data["d"], data["y"]).to_numpy()
    odds = fit("y ~ d", data, method="logit").odds_ratios().loc["d", "estimate"]
    assert odds == pytest.approx(cells[0, 0] * cells[1, 1] / cells[0, 1] / cells[1, 0])
    with pytest.raises(tsp.DataError, match="method='logit'"):
        ours.odds_ratios()


@pytest.mark.parametrize("terms", ["d * arm", "d + noise"])
def test_without_a_strong_covariate_a_known_link_is_raw_and_says_so(data, terms):
    result = fit(f"y ~ {terms}", data, method="logit")
    assert "these are the raw coefficients" in " ".join(repr(result).split())
    assert result.wald_test("Intercept").pvalue == pytest.approx(result.pvalues["Intercept"])
    spread = result.bootstrap(100, progress=False).std_errors / result.std_errors
    assert spread.between(0.7, 1.3).all()
    assert "Intercept" in repr(tsp.compare([result, fit(f"y ~ {terms}", data, method="probit")]))
    assert result.plot_link() and result.plot_effect("d") and result.plot_calibration()


@pytest.mark.parametrize("formula", ["y ~ d * arm", "count ~ arm", "level ~ d | arm"])
def test_the_refusal_of_dummies_alone_gives_a_call_that_works(data, formula):
    with pytest.raises(tsp.DataError, match="no continuous covariate") as refusal:
        fit(formula, data, weights="years", cluster="g")
    call = str(refusal.value).partition("assume the link: ")[2]
    result = eval(call, {"fit": fit, "data": data})
    assert result.converged and "clustered by g" in repr(result) and "years" in repr(result)


def test_a_free_link_refuses_raw_coefficients_and_gives_its_index(data):
    with pytest.raises(tsp.DataError, match="needs a known link"):
        fit("level ~ age + d", data, normalize=False)
    result, rows = fit("level ~ age + d + arm", data, normalize="age"), data[:50]
    x = np.c_[rows[["age", "d"]], rows["arm"] == "b", rows["arm"] == "c"].astype(float)
    table = result.predict(rows, kind="index", alpha=0.3173105)
    np.testing.assert_allclose(table["index"], x @ result.params)
    errors = np.sqrt((x @ result.cov.fillna(0).to_numpy() * x).sum(1))
    np.testing.assert_allclose(table["upper"] - table["index"], errors, rtol=1e-5, atol=1e-9)


def test_arrays_and_the_command_line_take_raw_coefficients(data, tmp_path, capsys):
    expected = smf.logit("y ~ d + age", data).fit(disp=0).params
    arrays = tsp.fit_arrays(data[["d", "age"]], data["y"], method="logit", normalize=False)
    np.testing.assert_allclose(arrays.params, expected, rtol=1e-6)
    assert arrays.bootstrap(3, progress=False).draws.notna().all(axis=None)
    data.to_csv(file := tmp_path / "rows.csv", index=False)
    command = ["fit", str(file), "--formula", "y ~ d + age", "--method", "logit"]
    assert main([*command, "--no-normalize", "--out", str(tmp_path / "run")]) == 0
    assert main(["fit", str(file), "--config", str(tmp_path / "run/config.yaml")]) == 0
    assert capsys.readouterr().out.count("Intercept") == 2
    assert main(["predict", str(tmp_path / "run"), str(file), "--kind", "index"]) == 0
    assert capsys.readouterr().out.startswith("row,index")
