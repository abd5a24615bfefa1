"""Results of Poisson and least squares, and of outcomes that are shares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import torch_semiparam as tsp
from torch_semiparam.inference import specification


@pytest.fixture(scope="module")
def frame(people):
    index = people["x"] - 0.5 * people["w"]
    noise = np.random.default_rng(2).normal(size=len(people))
    return people.assign(share=special.expit(index + noise), level=index + noise)


@pytest.mark.parametrize(
    ("method", "outcome", "family"),
    [
        ("poisson", "visits", sm.families.Poisson()),
        ("ols", "level", sm.families.Gaussian()),
        ("ols", "y", sm.families.Gaussian()),
        ("logit", "share", sm.families.Binomial()),
    ],
)
def test_effects_and_intervals_match_statsmodels(fit, frame, method, outcome, family):
    formula = f"{outcome} ~ x + w + d"
    ours = fit(formula, frame, method=method)
    theirs = smf.glm(formula, frame, family=family).fit(cov_type="HC0", tol=1e-12)
    margins = theirs.get_margeff(dummy=True)
    effects = ours.marginal_effects()
    np.testing.assert_allclose(effects["effect"], margins.margeff, atol=1e-7)
    assert (effects["std_error"] > margins.margeff_se * (1 - 1e-6)).all()
    expected = theirs.get_prediction(frame).conf_int()
    np.testing.assert_allclose(ours.predict(frame, alpha=0.05).iloc[:, 1:], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("outcome", "kind", "rival"),
    [
        ("visits", "count", "Poisson"),
        ("share", "a share", "logit"),
        ("level", "continuous", "least"),
    ],
)
def test_each_outcome_is_set_against_its_own_family(fit, frame, outcome, kind, rival):
    result = fit(f"{outcome} ~ x + w", frame)
    assert f"{outcome} ({kind})" in repr(result)
    labels = [line.get_label() for line in result.plot_link().axes[0].lines]
    assert any(label.startswith(f"best {rival}") for label in labels)


def test_baselines_are_named_in_a_comparison(fit):
    results = [fit("visits ~ x + w", method=method) for method in ("ols", "poisson", "kmbgd")]
    assert ["OLS", "Poisson", "KMBGD"] in [
        r.split() for r in repr(tsp.compare(results)).split("\n")
    ]


def right_mean_wrong_variance(family, seed, n=1500):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(n, 2)), columns=["x", "w"])
    frame["unit"] = np.arange(n) // 5
    index = 0.6 * frame["x"] - 0.3 * frame["w"]
    outcomes = {
        "poisson": lambda: random.poisson(np.exp(index + 1) * random.exponential(size=n)),
        "ols": lambda: index + (0.5 + frame["w"].abs()) * random.normal(size=n),
        "logit": lambda: random.binomial(10, special.expit(index)) / 10,
    }
    return frame.assign(y=outcomes[family]())


@pytest.mark.parametrize("family", ["poisson", "ols", "logit"])
def test_the_statistic_is_the_robust_score_test(fit, family, monkeypatch):
    monkeypatch.setattr(specification._Alternative, "noise", lambda self, x: 0.0)
    frame = right_mean_wrong_variance(family, 0)
    theirs = {"poisson": "Poisson", "ols": "Gaussian", "logit": "Binomial"}[family]
    model = smf.glm("y ~ x + w", frame, family=getattr(sm.families, theirs)()).fit()
    t, weight = model.predict(which="linear"), model.model.family.weights(model.mu)
    t = t - np.average(t, weights=weight)
    u = 2 * special.ndtr(t / np.sqrt(np.average(t**2, weights=weight))) - 1
    novel = [sm.WLS(u**power, model.model.exog, weight).fit().resid for power in (2, 3, 4)]
    scores = np.array(novel) * model.resid_response.to_numpy()
    expected = scores.sum(1) @ np.linalg.solve(scores @ scores.T, scores.sum(1))
    test = fit("y ~ x + w", frame, method=family).specification_test()
    assert (test.statistic, test.df) == (pytest.approx(expected, rel=0.02), 3)


@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
def test_overdispersion_in_short_units_does_not_pass_for_misfit(fit):
    samples = [right_mean_wrong_variance("poisson", seed) for seed in range(10)]
    result = fit("y ~ x + w | unit", samples[0], method="poisson")
    total = sum(result.specification_test(data=frame).statistic for frame in samples)
    assert stats.chi2.ppf(0.001, 30) < total < stats.chi2.ppf(0.999, 30)


@pytest.mark.parametrize("method", ["poisson", "ols"])
def test_a_wrong_link_is_rejected_in_any_units(fit, people, method):
    scaled = (people.assign(visits=people["visits"] * unit) for unit in (1, 1e-8, 1e8))
    tests = [fit("visits ~ x + w + d", own, method=method).specification_test() for own in scaled]
    assert tests[0].pvalue < 0.001
    assert [test.statistic for test in tests] == pytest.approx([tests[0].statistic] * 3, rel=0.01)


def test_a_count_is_tested_against_poisson_whatever_its_start(fit, people):
    mean = 12 + 2 * people["x"] - people["w"]
    frame = people.assign(visits=np.random.default_rng(0).poisson(mean))
    result = fit("visits ~ x + w", frame)
    assert result.module.link.pilot == "ols"
    assert "Poisson" in result.specification_test().null


def test_with_an_exposure_poisson_matches_statsmodels(fit, people):
    years = people["weight"] * people["income"].clip(0.2, 3)
    frame = people.assign(years=years, y=np.random.default_rng(0).poisson(years * np.exp(people.x)))
    ours = fit("y ~ x + w + d", frame, method="poisson", exposure="years")
    model = smf.glm("y ~ x + w + d", frame, family=sm.families.Poisson(), exposure=years)
    theirs = model.fit(cov_type="HC0", tol=1e-12)
    np.testing.assert_allclose(ours.params, theirs.params[1:] / theirs.params["x"], atol=1e-7)
    expected = theirs.get_prediction(frame, exposure=years).conf_int()
    np.testing.assert_allclose(ours.predict(frame, alpha=0.05).iloc[:, 1:], expected, atol=1e-6)
    effects = ours.marginal_effects(variables=["x", "w"])["effect"]
    np.testing.assert_allclose(effects, theirs.mu.mean() * theirs.params[["x", "w"]], atol=1e-6)
    assert (
        "Mean rate" in repr(ours) and "per unit of years" in ours.plot_link().axes[0].get_ylabel()
    )
