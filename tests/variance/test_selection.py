"""Two-step selection models, against stacked estimating equations and repeated sampling."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import torch_semiparam as tsp
from benchmarks.selection import OUTCOME, SELECTION, draw
from tests.data.tables import Streamed
from tests.test_absorbed import levels_absorbed
from torch_semiparam.cli import main


def fit(data, selection=SELECTION, outcome=OUTCOME, **options):
    return tsp.fit_selection(selection, outcome, data, progress=False, **options)


@pytest.fixture(scope="module")
def data():
    frame, random = draw(4000, "skewed"), np.random.default_rng(1)
    frame = frame.assign(g=random.integers(0, 40, 4000), firm=np.arange(4000) // 10)
    frame["weight"] = random.uniform(1, 2, 4000) + 2 * (frame["w"] > 2)
    return frame


@pytest.mark.parametrize(
    "options", [{}, {"weights": "weight"}, {"weights": "weight", "cluster": "firm"}]
)
def test_heckman_has_the_errors_of_both_steps_stacked(data, options):
    result = fit(data, method="probit", **options)
    x, s, w = (
        np.c_[np.ones(len(data)), data[["q", "v", "d"]]],
        data["s"].to_numpy(),
        data["w"].fillna(0).to_numpy(),
    )
    weight = data["weight"].to_numpy() if options else np.ones(len(data))

    def scores(point):
        t = x @ point[:4]
        v = np.c_[x[:, [0, 2, 3]], stats.norm.pdf(t) / stats.norm.cdf(t)]
        pull = (2 * s - 1) * stats.norm.pdf(t) / stats.norm.cdf((2 * s - 1) * t)
        return np.c_[x * pull[:, None], v * (s * (w - v @ point[4:]))[:, None]] * weight[:, None]

    point = np.r_[result.selection.params, result.params, result._term["heckman"][0]]
    np.testing.assert_allclose(scores(point).mean(0), 0, atol=1e-7)
    steps = 1e-6 * np.eye(8)
    bread = np.linalg.inv(
        np.stack([(scores(point + h) - scores(point - h)).sum(0) for h in steps], 1) / 2e-6
    )
    sums = (
        pd.DataFrame(scores(point))
        .groupby(data["firm"] if "cluster" in options else data.index)
        .sum()
        .to_numpy()
    )
    errors = np.linalg.norm(sums @ bread.T, axis=0)
    # Ours leaves out the terms of the derivative whose mean is 0.
    np.testing.assert_allclose(result.std_errors, errors[4:7], rtol=0.02)


def test_the_return_to_schooling_is_the_textbooks(data_dir):
    outcome = "lwage ~ educ + exper + expersq"
    selection = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"
    result = fit(pd.read_parquet(data_dir / "mroz.parquet"), selection, outcome, method="probit")
    assert round(result.params["educ"], 4) == 0.1091 and result.nobs == 428


def test_intervals_hold_under_a_skewed_error_where_least_squares_fails():
    results = [fit(draw(3000, "skewed", seed)) for seed in range(40)]
    errors = np.array([(r.params - [1, 0.5]) / r.std_errors for r in results])
    assert abs(errors.mean()) < 0.35 and errors.std() == pytest.approx(1, abs=0.25)
    assert max(r.selection_test().pvalue for r in results) < 0.001
    assert smf.ols(OUTCOME, draw(3000, "skewed")).fit().conf_int().loc["v", 1] < 0.9


def test_without_selection_the_test_does_not_reject_and_the_term_is_flat(data):
    noise = np.random.default_rng(2).normal(size=len(data))
    result = fit(data.assign(w=data["v"] + noise))
    term = result.selection_term(0.001)
    assert result.selection_test().pvalue > 0.01 and (term["lower"] * term["upper"] < 0).all()


@pytest.mark.parametrize("options", [{}, {"cluster": "firm", "weights": "weight"}])
def test_absorbing_or_reading_from_disk_changes_nothing(data, options):
    formulas = f"{SELECTION} | g", f"{OUTCOME} | g"
    rows = data.assign(
        q=data["q"].mask(data.index % 50 == 0), w=data["w"].mask(data.index % 31 == 0)
    )
    full = fit(rows, *formulas, **options)
    assert full.nobs == len(rows.dropna()) and list(full.params.index) == ["v", "d"]
    with levels_absorbed(10):
        absorbed = fit(rows, *formulas, **options)
    for other in (absorbed, fit(Streamed(rows), *formulas, **options)):
        assert ((other.params - full.params).abs() < 0.05 * full.std_errors).all()
        np.testing.assert_allclose(other.std_errors, full.std_errors, rtol=0.02)


@pytest.mark.parametrize("method", ["kmbgd", "probit"])
def test_a_result_prints_predicts_resamples_and_is_saved(data, method, tmp_path):
    result = fit(
        data.assign(level=np.exp(data["w"]).fillna(0)),
        outcome="np.log(level) ~ v + d | g",
        method=method,
    )
    assert abs((result.predict(data) - data["w"]).mean()) < 1e-4
    assert ("Intercept" in result.params) == (method == "probit")
    assert "No selection" in repr(result) and result.plot_selection().axes
    result.save(tmp_path / "model.tsp")
    for other in (tsp.load(tmp_path / "model.tsp"), pickle.loads(pickle.dumps(result))):
        assert repr(other) == repr(result) and repr(other.selection) == repr(result.selection)
        pd.testing.assert_series_equal(other.predict(data), result.predict(data))
    assert "OLS" in repr(
        tsp.compare([result, tsp.fit(OUTCOME, data, method="ols", normalize=False)])
    )
    assert result.bootstrap(3, progress=False).draws["v"].between(0.8, 1.2).all()


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (("s ~ v + d", OUTCOME), {}, "moves selection but not the outcome"),
        (("s ~ v + I(v**2) + d", OUTCOME), {"method": "probit"}, "moves selection but not"),
        (("firm ~ q + v", OUTCOME), {}, "needs a binary outcome"),
        ((SELECTION, "w ~ d + [v ~ weight]"), {}, "no instruments"),
        ((SELECTION, OUTCOME), {"method": "akmbgd"}, "not in one pass"),
    ],
)
def test_what_cannot_be_estimated_is_refused_with_the_reason(data, formulas, options, message):
    with pytest.raises(tsp.DataError, match=message):
        fit(data, *formulas, **options)


def test_an_excluded_covariate_without_effect_brings_a_warning(data):
    with pytest.warns(tsp.DataWarning, match="hardly depends on the excluded 'g'"):
        fit(data, "s ~ v + d + g", normalize="v")


def test_the_command(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.to_csv("rows.csv", index=False)
    command = ["selection", "rows.csv", "--selection", SELECTION, "--outcome", OUTCOME]
    assert main([*command, "--cluster", "firm", "--save", "m.tsp", "--out", "table.md"]) == 0
    assert "Selection model" in capsys.readouterr().out and (tmp_path / "table.md").exists()
    np.testing.assert_allclose(tsp.load("m.tsp").std_errors, fit(data, cluster="firm").std_errors)
