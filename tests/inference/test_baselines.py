import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import torch_semiparam as tsp
from tests.samples import fit, grouped

FORMULA = "y ~ a + b + c + C(g)"


@pytest.mark.parametrize("method", ["logit", "probit"])
@pytest.mark.parametrize("errors", ["HC0", "nonrobust", "cluster"])
def test_they_equal_statsmodels_by_the_delta_method(method, errors):
    data = grouped(3000).assign(firm=np.arange(3000) % 60)
    theirs, options = {"cov_type": errors}, {"config": {"covariance": {"robust": errors == "HC0"}}}
    if errors == "cluster":
        theirs["cov_kwds"] = {"groups": data["firm"], "use_correction": False}
        options = {"cluster": "firm"}
    ours = fit(FORMULA, data, normalize="c", method=method, **options)
    peer = getattr(smf, method)(FORMULA, data).fit(disp=0, **theirs)

    names = ours.params.index
    raw, covariance = peer.params[names].to_numpy(), peer.cov_params().loc[names, names].to_numpy()
    jacobian = np.c_[-raw[1:] / raw[0], np.eye(len(raw) - 1)] / abs(raw[0])
    expected = jacobian @ covariance @ jacobian.T * (60 / 59 if errors == "cluster" else 1)
    assert ours.params["c"] == -1
    np.testing.assert_allclose(ours.params, raw / abs(raw[0]), rtol=1e-6)
    np.testing.assert_allclose(ours.cov.iloc[1:, 1:], expected, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(ours.predict(data), peer.predict(data), rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "outcome", "family"),
    [
        ("logit", "share", sm.families.Binomial()),
        ("probit", "share", sm.families.Binomial(sm.families.links.Probit())),
        ("poisson", "amount", sm.families.Poisson()),
        ("ols", "amount", sm.families.Gaussian()),
    ],
)
def test_other_outcomes_equal_statsmodels(method, outcome, family):
    data, random = grouped(2000), np.random.default_rng(1)
    data["amount"] = np.exp(0.5 * data["a"] - 0.3 * data["c"]) * random.gamma(2, size=2000)
    data["share"] = data["amount"] / (1 + data["amount"])
    formula = FORMULA.replace("y", outcome)
    ours = fit(formula, data, normalize="a", method=method)
    peer = smf.glm(formula, data, family=family).fit(tol=1e-12)
    ratios = peer.params[ours.params.index] / peer.params["a"]
    np.testing.assert_allclose(ours.params, ratios, atol=1e-6)
    np.testing.assert_allclose(ours.predict(data), peer.predict(data), atol=1e-6)


def test_they_need_a_binary_outcome():
    with pytest.raises(tsp.DataError, match="binary"):
        fit("a ~ b + c", grouped(500).eval("a = a + b"), method="logit")
