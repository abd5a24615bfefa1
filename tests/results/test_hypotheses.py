import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import torch_semiparam as tsp
from torch_semiparam.inference import specification
from torch_semiparam.results.wald import HypothesisTest

FORMULA = "y ~ x + w + d + d:w + I(w ** 2) + C(g)"


@pytest.fixture(scope="module")
def logit(fit):
    return fit(FORMULA, method="logit")


def test_wald_tests_match_statsmodels_on_the_ratios(logit, people):
    model = smf.logit(FORMULA, people).fit(disp=0, cov_type="HC0")

    def check(constraints, function):
        delta = model._get_wald_nonlinear(
            lambda b: np.array(
                function(pd.Series(b, model.params.index) / b[model.params.index.get_loc("x")])
            )
        )
        statistic, pvalue = delta.wald_test(0)[:2]
        test = logit.wald_test(constraints)
        assert (test.statistic, test.pvalue) == pytest.approx((statistic, pvalue), rel=1e-4)

    levels = lambda b: [b["C(g)[T.b]"], b["C(g)[T.c]"]]  # noqa: E731
    for spelling in ("C(g)", "g", ["C(g)[T.b]", "C(g)[T.c]"], "C(g)[T.b] = 0, `C(g)[T.c]` = 0"):
        check(spelling, levels)
    check("d = 2*d:w", lambda b: [b["d"] - 2 * b["d:w"]])
    check("w + x = 0.4", lambda b: [b["w"] + 0.6])
    check(["I(w**2)", "C(g)[T.b] = d"], lambda b: [b["I(w ** 2)"], b["C(g)[T.b]"] - b["d"]])
    check("w = d = 0", lambda b: [b["w"], b["d"]])
    check("w == d == d:w", lambda b: [b["w"] - b["d"], b["d"] - b["d:w"]])
    check("C(g) = 0", levels)
    check("w = -d", lambda b: [b["w"] + b["d"]])
    check("-(w - 2 * -d) / 4 = 1e-3", lambda b: [b["w"] + 2 * b["d"] + 4e-3])
    check("w + d", lambda b: [b["w"] + b["d"]])


@pytest.mark.parametrize(
    "constraints",
    ["(w = 1), (d = 0)", "(w = 1) (d = 0)", "w = 1 and d = 0", "(w) = (1) & d", {"w": 1, "d": 0}],
)
def test_other_spellings_of_a_list_of_constraints(logit, constraints):
    assert logit.wald_test(constraints).statistic == logit.wald_test(["w = 1", "d"]).statistic


def test_a_repeated_constraint_counts_once(logit):
    once, twice = logit.wald_test("C(g)"), logit.wald_test(["C(g)", "C(g)[T.b] = C(g)[T.c]"])
    assert (twice.df, twice.statistic) == (2, pytest.approx(once.statistic))
    assert "all coefficients of C(g) are 0 is rejected" in repr(once)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("x", "fixed by the normalisation"),
        ("dd = 1", "did you mean 'd'"),
        ("w * d = 1", "linear equation"),
        ("w = ", "linear equation"),
        ("w / d = 1", "linear equation"),
        ("C(g) + w = 1", "linear equation"),
        ("w >= 0", "inequality"),
        ("w != 0", "inequality"),
        ("w = 1 = 2", "not a coefficient, a term, or a linear equation"),
        ("", "linear equation"),
        (["w = 1", "w = 2"], "contradict"),
        ([], "give a name"),
        (3, "give a name"),
    ],
)
def test_bad_constraints_are_named(logit, constraints, message):
    with pytest.raises(tsp.DataError, match=message):
        logit.wald_test(constraints)


def test_more_constraints_than_clusters_are_refused(fit, people):
    with pytest.warns(tsp.DataWarning, match="clusters"):
        result = fit("y ~ x + C(region)", method="logit", cluster=people["firm"] % 5)
    with pytest.raises(tsp.DataError, match="singular"):
        result.wald_test("region")


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_the_statistic_is_statsmodels_score_test(fit, people, family, monkeypatch):
    monkeypatch.setattr(specification._Alternative, "noise", lambda self, x: 0.0)
    link = {"logit": sm.families.links.Logit, "probit": sm.families.links.Probit}[family]()
    model = smf.glm(FORMULA, people, family=sm.families.Binomial(link)).fit()
    t, weight = model.predict(which="linear"), model.model.family.weights(model.mu)
    t = t - np.average(t, weights=weight)
    u = 2 * special.ndtr(t / np.sqrt(np.average(t**2, weights=weight))) - 1
    expected = model.score_test(exog_extra=np.c_[u**2, u**3, u**4], observed=False)[0].item()
    test = fit(FORMULA).specification_test(family)
    assert (test.statistic, test.df) == (pytest.approx(expected, rel=0.02), 3)


def test_cauchy_errors_reject_both_links():
    frame = tsp.simulate(20_000, "cauchy")
    result = tsp.fit_arrays(frame.drop(columns="y"), frame["y"], progress=False)
    assert result.specification_test("logit").pvalue < 1e-6
    assert "probit is rejected" in repr(result.specification_test("probit"))


def test_copies_of_a_row_in_its_cluster_add_no_evidence(fit, people):
    frame = people.assign(row=range(len(people)))
    weighted = fit(FORMULA, frame, method="logit", weights="weight").specification_test()
    repeated = frame.loc[frame.index.repeat(frame["weight"])]
    clustered = fit(FORMULA, repeated, method="logit", cluster="row").specification_test()
    assert clustered.statistic == pytest.approx(weighted.statistic, rel=0.05)


@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
def test_many_fixed_effects_do_not_pass_for_misfit(fit):
    def sample(seed):
        random, n = np.random.default_rng(seed), 6000
        frame = pd.DataFrame({"x": random.normal(size=n), "g": random.integers(300, size=n)})
        return frame.assign(y=2 * frame["x"] > random.logistic(size=n))

    result = fit("y ~ x + C(g)", sample(0), method="logit")
    total = sum(result.specification_test(data=sample(seed)).statistic for seed in range(20))
    assert stats.chi2.ppf(0.001, 60) < total < stats.chi2.ppf(0.999, 60)


def twelve_clusters(seed, bend=0.0):
    random, g = np.random.default_rng(seed), np.arange(1200) % 12
    x = random.normal(size=1200) + 0.5 * random.normal(size=12)[g]
    error = 0.3 * random.normal(size=12)[g] + random.normal(size=1200)
    return pd.DataFrame({"x": x, "g": g, "s": g // 3, "y": x + bend * x**2 > error})


@pytest.mark.filterwarnings("ignore:.*only 12 clusters")
@pytest.mark.parametrize(("strata", "denominator"), [(None, 9), ("s", 6)])
def test_few_clusters_leave_the_link_test_its_size_and_power(fit, strata, denominator):
    result = fit("y ~ x", twelve_clusters(0), method="probit", cluster="g", strata=strata)
    tests = [result.specification_test("probit", data=twelve_clusters(s)) for s in range(300)]
    assert (tests[0].df, tests[0].denominator_df) == (3, denominator)
    assert 0.02 < np.mean([test.pvalue < 0.05 for test in tests]) < 0.09
    assert result.specification_test("probit", data=twelve_clusters(0, 0.5)).pvalue < 0.005


@pytest.mark.filterwarnings("ignore:.*only 12 clusters")
def test_three_clusters_cannot_test_three_curves(fit):
    frame = twelve_clusters(0)
    result = fit("y ~ x", frame, method="probit", cluster="g")
    assert np.isnan(result.specification_test(data=frame.assign(g=frame["g"] % 3)).pvalue)


def test_the_test_needs_a_suitable_outcome_and_rows(fit, logit, people, tmp_path):
    with pytest.raises(tsp.DataError, match="binary outcome"):
        fit("visits ~ x + w").specification_test("logit")
    with pytest.raises(tsp.DataError, match="'logit', 'probit'"):
        logit.specification_test("cloglog")
    logit.save(tmp_path / "model.tsp")
    loaded = tsp.load(tmp_path / "model.tsp")
    with pytest.raises(tsp.DataError, match="data="):
        loaded.specification_test()
    assert loaded.specification_test(data=people) == logit.specification_test()


def test_a_vast_fixed_effect_is_not_tested(fit, monkeypatch):
    logit = fit(FORMULA, method="logit")  # its own, since a result remembers its names
    monkeypatch.setattr(type(logit._fit), "wide", True)
    monkeypatch.setattr(logit._fit, "layout", replace(logit._fit.layout, absorbed=("C(g)",)))
    for text in ("C(g)", "g = 0"):
        with pytest.raises(tsp.DataError, match="too many levels to test"):
            logit.wald_test(text)


def test_a_test_without_a_statistic_gives_no_verdict():
    assert "cannot be tested" in repr(HypothesisTest("there is no selection", np.nan, 5))


def test_reading_a_hypothesis_runs_no_pattern_for_each_level(fit, monkeypatch):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(5000, 3)), columns=["y", "x", "w"])
    frame = frame.assign(y=frame.sum(axis=1), g=np.arange(5000) % 500)
    result = fit("y ~ x + w | g", frame, method="ols")
    calls, substitute = [], re.sub
    monkeypatch.setattr(re, "sub", lambda *a, **k: calls.append(a) or substitute(*a, **k))
    estimate = result.hypothesis("x - 2*w")["estimate"].item()
    assert estimate == pytest.approx(result.params["x"] - 2 * result.params["w"])
    assert result.wald_test("x = 2*w").df == 1 and len(calls) < 50
