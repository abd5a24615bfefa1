"""Results of Poisson and least squares, and of outcomes that are shares."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import torch_semiparam as tsp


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
