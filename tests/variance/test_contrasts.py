"""Contrasts, joint tests, expressions, and the bootstrap of a statistic."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import torch_semiparam as tsp
from benchmarks.designs import survey, two_groups
from tests.samples import fit
from torch_semiparam.results import effects

FORMULA = "y ~ x + d * C(g)"


@pytest.fixture(scope="module")
def data():
    random, n = np.random.default_rng(0), 3000
    frame = pd.DataFrame({"x": random.normal(size=n), "d": random.integers(0, 2, n)})
    frame = frame.assign(g=random.choice(list("abc"), n), many=random.integers(0, 30, n))
    index = frame["x"] + frame["d"] * (0.3 + (frame["g"] == "b")) + 0.05 * frame["many"] - 1
    return frame.assign(y=1 * (index > random.logistic(size=n)))


@pytest.fixture(scope="module")
def logit(data):
    return fit(FORMULA, data, normalize="x", method="logit")


def test_the_joint_covariance_is_that_of_a_plain_delta_method(data, logit):
    theirs = smf.logit(FORMULA, data).fit(disp=0, cov_type="HC0")

    def changes(params):
        low, high = (theirs.model.predict(params, design(d)) for d in (0, 1))
        return pd.Series(high - low).groupby(data["g"])

    def design(d):
        return smf.logit(FORMULA, pd.concat([data, data.assign(d=d)])).exog[len(data) :]

    steps = 1e-6 * np.eye(len(theirs.params))
    jacobian = (
        np.stack(
            [changes(theirs.params + s).mean() - changes(theirs.params - s).mean() for s in steps],
            1,
        )
        / 2e-6
    )
    own = changes(theirs.params)
    expected = jacobian @ theirs.cov_params().to_numpy() @ jacobian.T + np.diag(
        own.var(ddof=0) / own.size()
    )
    table = logit.marginal_effects(variables="d", by="g")
    np.testing.assert_allclose(table.vcov, expected, rtol=2e-3, atol=1e-8)

    matrix = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])
    pairs = table.contrast("pairwise")
    assert list(pairs) == ["estimate", "std_error", "pvalue", "lower", "upper"]
    assert pairs.index[0] == ("d", "(g = b) - (g = a)") and "(g = c) - (g = b)" in repr(pairs)
    np.testing.assert_allclose(pairs["estimate"], matrix @ own.mean(), rtol=1e-4)
    np.testing.assert_allclose(pairs.vcov, matrix @ expected @ matrix.T, rtol=2e-3)
    np.testing.assert_allclose(table.contrast(matrix), pairs)
    gap = matrix[:2] @ own.mean()
    statistic = gap @ np.linalg.solve(matrix[:2] @ expected @ matrix[:2].T, gap)
    for test in (pairs.wald_test(), table.contrast("reference").wald_test()):
        assert (test.df, test.statistic) == (2, pytest.approx(statistic, rel=3e-3))


@pytest.mark.parametrize("options", [{}, {"cluster": "many", "method": "probit"}])
def test_two_routes_to_a_difference_in_differences_agree(data, options):
    result = fit(
        "y ~ x + d * C(g) + C(many)" if not options else FORMULA, data, normalize="x", **options
    )
    means = result.average_predictions(at={"g": ["a", "b"], "d": [0, 1]})
    changes = result.marginal_effects(variables="d", at={"g": ["a", "b"]})
    np.testing.assert_allclose(
        means.contrast({"both": [1, -1, -1, 1]}).iloc[:, :2], changes.contrast().iloc[:, :2], 2e-3
    )


def test_many_levels_have_the_covariance_of_their_predictions(data, monkeypatch):
    result = fit("y ~ x + C(many)", data, normalize="x")
    means = result.average_predictions(at={"many": range(30)}).contrast("reference")
    monkeypatch.setattr(effects, "_AT_A_TIME", 7)  # so that the covariance waits until it is wanted
    changes = pickle.loads(pickle.dumps(result.marginal_effects(variables="many")))
    np.testing.assert_allclose(changes.vcov, means.vcov, rtol=0.02)


def test_a_contrast_that_rests_on_the_links_shape_covers_under_a_ceiling():
    found = [two_groups(seed) for seed in range(30)]
    assert sum(row["lower"] <= truth <= row["upper"] for row, truth in found) >= 25


def test_selections_keep_their_covariance_and_edits_lose_it(logit):
    table = logit.marginal_effects(variables=["x", "d"], by="g")
    whole = table.vcov.to_numpy()
    for part in (table.loc["d"], table.iloc[3:], table.xs("d"), table[["effect", "std_error"]][3:]):
        np.testing.assert_array_equal(part.vcov, whole[3:, 3:])
    np.testing.assert_array_equal(table[::-1].vcov, whole[::-1, ::-1])
    assert table[:1].wald_test().pvalue == pytest.approx(table["pvalue"].iloc[0])
    for edited in (
        table.round(3),
        table.assign(effect=2 * table["effect"]),
        table.rename({"a": "z"}),
    ):
        with pytest.raises(tsp.DataError, match="not the rows as they were estimated"):
            edited.wald_test()
    for weights, message in [("all", "pairwise"), ([1, -1], "each of the table's 6 rows")]:
        with pytest.raises(tsp.DataError, match=message):
            table.contrast(weights)


def test_an_expression_has_the_error_of_the_delta_method(data, logit):
    theirs = smf.logit(FORMULA, data).fit(disp=0, cov_type="HC0")
    names = ["x", "d", "d:C(g)[T.b]"]
    (x, d, both), covariance = theirs.params[names], theirs.cov_params().loc[names, names]
    table = logit.hypothesis(["d:C(g)[T.b] / d", "np.exp(d / x) = 1", "d"])
    gradients = np.array(
        [[0, -both / d**2, 1 / d], np.exp(d / x) * np.array([-d / x**2, 1 / x, 0])]
    )
    np.testing.assert_allclose(table["estimate"][:2], [both / d, np.exp(d / x) - 1], rtol=1e-5)
    np.testing.assert_allclose(table[:2].vcov, gradients @ covariance @ gradients.T, rtol=1e-4)
    assert table.loc["d", "pvalue"] == pytest.approx(logit.pvalues["d"])


@pytest.mark.parametrize(
    "text",
    ["open('made', 'w')", "d.real", "[d]", "d if x else 1", "C(g) / d", "dd", "2", "log(-x)"],
)
def test_text_that_is_no_smooth_expression_is_refused_and_never_run(
    logit, text, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(tsp.DataError, match=r"is not an expression|is undefined"):
        logit.hypothesis(text)
    assert not list(tmp_path.iterdir())


def test_the_bootstrap_of_effects_agrees_with_their_errors(logit):
    def statistic(result, rows):
        return result.marginal_effects(variables=["x", "d"])

    drawn, table = logit.bootstrap(60, statistic=statistic, progress=False), statistic(logit, None)
    np.testing.assert_allclose(drawn.params, table["effect"])
    np.testing.assert_allclose(
        drawn.draws.std(), table["std_error"], rtol=0.3
    )  # three Monte Carlo errors


def test_a_statistic_sees_whole_clusters_within_strata():
    data, seen = survey(0), []
    design = {"weights": "w", "cluster": "psu", "strata": "stratum"}
    result = fit("y ~ x + z", data, normalize="x", method="logit", **design)

    def mean(_, rows):
        seen.append(rows)
        return np.average(rows["y"], weights=rows["w"])

    drawn = result.bootstrap(60, statistic=mean, progress=False)
    error = result.average_predictions()["std_error"].item()
    assert drawn.draws["statistic"].std() == pytest.approx(error, rel=0.3)
    sizes = data.groupby(["stratum", "psu"]).size()
    times = (seen[-1].groupby(["stratum", "psu"]).size() / sizes).groupby("stratum").sum()
    pd.testing.assert_series_equal(times, sizes.groupby("stratum").size() - 1.0)


def test_a_statistic_of_arrays_gets_both_of_them(data):
    result = tsp.fit_arrays(data[["x", "d"]].to_numpy(), data["y"].to_numpy(), method="logit")
    drawn = result.bootstrap(3, statistic=lambda f, rows: (f.predict(rows[0]) - rows[1]).mean())
    np.testing.assert_allclose(drawn.draws, 0, atol=1e-8)


@pytest.mark.parametrize("method", ["kmbgd", "logit"])
@pytest.mark.parametrize("term", ["rare", "C(rare)", "C(1 - rare)"])
def test_a_draw_says_nothing_of_a_level_that_it_lacks(data, method, term):
    rows = data.assign(rare=1 * (data["many"] == 0))
    with pytest.warns(tsp.DataWarning, match="single cluster"):
        result = fit(f"y ~ x + d + {term}", rows, normalize="x", method=method, cluster="many")
    drawn = result.bootstrap(20, seed=np.int64(1), progress=False)
    assert drawn.failed == 0 and drawn.draws["d"].notna().all()
    assert 2 <= drawn.draws.iloc[:, 2].isna().sum() <= 14  # a draw lacks a cluster 36% of the time


def test_serving_needs_neither_lightning_nor_matplotlib(data, logit, tmp_path):
    logit.save(tmp_path / "model.tsp")
    data[:5].to_csv(tmp_path / "rows.csv", index=False)
    script = (
        "import sys, torch_semiparam as tsp; from torch_semiparam.cli import main;"
        "r = tsp.load('model.tsp'); r.predict('rows.csv', alpha=0.05); repr(r);"
        "assert main(['predict', 'model.tsp', 'rows.csv']) == 0;"
        "assert not {'lightning', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_a_saved_model_of_plain_columns_predicts_without_the_slow_imports(tmp_path):
    tsp.fit("y ~ x0 + x1", tsp.simulate(2000), progress=False).save(tmp_path / "model.tsp")
    script = (
        "import sys, pandas, torch_semiparam as tsp;"
        "tsp.load('model.tsp').predict(pandas.DataFrame({'x0': [0.0], 'x1': [1.0]}));"
        "assert not {'formulaic', 'scipy.linalg', 'scipy.special', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("origin", [50, 2000])
@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
def test_errors_of_effects_are_those_of_dense_columns_beside_slopes_far_from_zero(origin):
    random, n = np.random.default_rng(0), 4000
    data = pd.DataFrame({"x": random.normal(size=n), "year": origin + random.normal(size=n)})
    data = data.assign(g=random.integers(0, 3, n), d=random.integers(0, 2, n), h=np.arange(n) % 5)
    index = data["x"] + 0.5 * (data["year"] - origin) + 0.3 * data["g"] * data["year"] / origin
    data["y"] = 1 * (index > random.logistic(size=n))
    data = data.assign(**{f"t{k}": data["year"] * (data["g"] == k) for k in range(3)})
    coded, dense = (
        tsp.fit(
            f"y ~ x + d + C(h) + {slopes}", data, normalize="x", progress=False
        ).marginal_effects(variables=["x", "d", "h"])["std_error"]
        for slopes in ("year:C(g)", "t0 + t1 + t2")
    )
    np.testing.assert_allclose(coded, dense, rtol=0.005)
