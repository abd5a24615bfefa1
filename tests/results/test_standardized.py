import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import torch_semiparam as tsp

FORMULA = "y ~ weak + x + w + C(g)"


@pytest.fixture(scope="module")
def frame(people):
    random = np.random.default_rng(1)
    return people.assign(
        weak=-0.25 * people["d"] + random.normal(size=len(people)) - 0.1 * people["y"]
    )


@pytest.fixture(scope="module")
def weak(fit, frame):
    with pytest.warns(tsp.DataWarning, match="weak"):
        return fit(FORMULA, frame, normalize="weak", method="logit")


@pytest.fixture(scope="module")
def theirs(frame):
    return smf.logit(FORMULA, frame).fit(disp=0, cov_type="HC0")


def test_standardized_coefficients_match_the_delta_method(weak, theirs):
    x = theirs.model.exog
    delta = theirs._get_wald_nonlinear(
        lambda b: b / np.sqrt(np.mean((x @ b - np.mean(x @ b)) ** 2))
    )
    expected = pd.DataFrame({"coef": delta.predicted(), "std_error": delta.se_vectorized()})
    expected = expected.set_axis(theirs.params.index).loc[weak.params.index]
    np.testing.assert_allclose(weak.standardized()[["coef", "std_error"]], expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["logit", "kmbgd"])
def test_they_do_not_depend_on_the_normalised_covariate(fit, method):
    one, other = (fit("y ~ x + w + d", method=method, normalize=n).standardized() for n in "xw")
    gap = (one["coef"] - other["coef"]) / one["std_error"]
    assert gap.abs().max() < 0.1
    np.testing.assert_allclose(one["std_error"], other["std_error"][one.index], rtol=0.02)


def test_fieller_intervals_end_where_the_logit_rejects(weak, theirs):
    ends = weak.conf_int(method="fieller")
    assert weak.params["weak"] == -1 and ends.loc["weak"].isna().all()
    for name in ends.index[1:]:
        for ratio in ends.loc[name]:
            contrast = pd.Series({name: 1, "weak": ratio}).reindex(
                theirs.params.index, fill_value=0
            )
            assert abs(theirs.t_test(contrast.to_numpy()).tvalue) == pytest.approx(1.96, abs=0.05)
    hopeless = 2 * stats.norm.sf(abs(weak.standardized().loc["weak", "z"]) + 0.1)
    assert np.isinf(weak.conf_int(hopeless, "fieller").iloc[1:]).all(axis=None)
    with pytest.raises(tsp.DataError, match="'wald' or 'fieller'"):
        weak.conf_int(method="delta")


def test_the_summary_says_when_the_two_disagree(weak, result):
    assert "standardized()" in repr(weak) and "standardized()" not in repr(result)
    assert "own z is" in weak.summary().as_latex() and "()" not in weak.summary().as_latex()


def test_without_the_stored_covariance_the_rows_give_it(fit, people, tmp_path):
    result = fit("y ~ x + w + C(g)", weights="weight")
    expected = result.standardized()
    result._fit.module.index_covariance = result._fit.module.index_covariance[:0]
    pd.testing.assert_frame_equal(result.standardized(), expected)
    result.save(tmp_path / "old.tsp")
    loaded = tsp.load(tmp_path / "old.tsp")
    pd.testing.assert_frame_equal(loaded.standardized(data=people), expected)
    with pytest.raises(tsp.DataError, match=r"standardized\(data="):
        loaded.standardized()
