"""The tests of the single index and of the instruments, and the warning of a curved first stage."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import ndtr

import torch_semiparam as tsp
from benchmarks.coverage_links import Cell
from tests.samples import fit

FORMULA = "y ~ x + w + C(g)"


def table(chance, n=6000, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"x": random.normal(size=n), "w": random.exponential(size=n) - 1})
    data["g"], data["firm"] = random.integers(0, 3, n), np.arange(n) % 600
    return data.assign(y=random.random(n) < chance(data["x"], data["w"], data["g"]))


def one_index(x, w, g):
    return 0.1 + 0.7 * ndtr(x + w + g / 2)


def two_indices(x, w, g):
    return ndtr(x + g / 2) * ndtr(1.5 * w + 0.5)


def heteroskedastic(x, w, g):
    return ndtr((x + w + g / 2) / np.exp(0.6 * (g == 1)))


def missing_square(x, w, g):
    return ndtr(x + 0.3 * x**2 + w)


def test_under_a_single_index_the_statistic_is_chi_squared():
    cell = Cell("two steps, low noise", "skewed", 2000)
    tests = [tsp.fit_arrays(*cell.sample(s), progress=False).index_test() for s in range(30)]
    assert np.mean([test.statistic / test.df for test in tests]) == pytest.approx(1, abs=0.35)
    assert sum(test.pvalue < 0.05 for test in tests) <= 5


@pytest.mark.parametrize("chance", [two_indices, heteroskedastic, missing_square])
def test_it_rejects_other_models(chance):
    assert fit(FORMULA, table(chance), normalize="x").index_test().pvalue < 0.001


def test_a_link_that_is_merely_not_logit_passes():
    result = fit(FORMULA, table(one_index, 30_000), normalize="x")
    assert result.specification_test().pvalue < 0.001 < result.index_test().pvalue


def test_it_does_not_depend_on_the_normalisation_and_takes_the_rows_of_a_loaded_model(tmp_path):
    data = table(two_indices)
    fit(FORMULA, data, normalize="w").save(tmp_path / "model")
    found = tsp.load(tmp_path / "model").index_test(data=data)
    assert found.statistic == pytest.approx(
        fit(FORMULA, data, normalize="x").index_test().statistic, rel=0.02
    )


def test_repeating_each_row_within_its_cluster_adds_no_evidence():
    data = table(heteroskedastic, 3000).assign(row=np.arange(3000))
    once = fit(FORMULA, data, normalize="x").index_test()
    thrice = fit(FORMULA, pd.concat([data] * 3), normalize="x", cluster="row").index_test()
    assert thrice.statistic == pytest.approx(once.statistic, rel=0.25)


@pytest.mark.filterwarnings("ignore:dropped")
def test_it_works_with_absorbed_levels_and_says_that_they_are_short():
    result = fit(FORMULA + " | firm", table(two_indices, 18_000), normalize="x")
    with pytest.warns(tsp.DataWarning, match="noise alone makes index_test reject"):
        assert result.index_test().pvalue < 0.001


def test_what_it_cannot_test_is_refused():
    data = table(one_index, 1000)
    with pytest.raises(tsp.DataError, match="needs two covariates"):
        fit("y ~ x", data).index_test()
    with pytest.raises(tsp.DataError, match="specification_test"):
        fit(FORMULA, data, method="logit").index_test()


def instrumented(direct=0.0, curve=0.0, n=5000, seed=0):
    random = np.random.default_rng(seed)
    x, q, r, v = random.normal(size=(4, n))
    e = q + r + curve * q**2 + 0.3 * x + v * (1 + 0.5 * (q > 0))
    latent = x - 0.5 * e + direct * r + 0.7 * v + random.logistic(size=n) / 2
    return pd.DataFrame({"y": latent > 0, "latent": latent, "x": x, "e": e, "q": q, "r": r})


@pytest.mark.parametrize("method", ["kmbgd", "logit"])
def test_an_instrument_with_a_direct_effect_is_found(method):
    valid, invalid = (
        fit("y ~ x + [e ~ q + r]", instrumented(direct), method=method).first_stage
        for direct in (0, 0.3)
    )
    assert invalid.overidentification_test().pvalue < 0.001
    assert (
        valid.overidentification_test().pvalue > 0.001 and valid.overidentification_test().df == 1
    )


def test_in_a_linear_model_it_is_near_sargans_statistic():
    data = instrumented(0.06)
    found = fit("latent ~ x + [e ~ q + r]", data, method="ols").first_stage
    instruments, x = (sm.add_constant(data[names]) for names in (["x", "q", "r"], ["x", "e"]))
    fitted = x.assign(e=sm.OLS(data["e"], instruments).fit().fittedvalues)
    residual = data["latent"] - x @ sm.OLS(data["latent"], fitted).fit().params
    sargan = len(data) * sm.OLS(residual, instruments).fit().rsquared
    assert found.overidentification_test().statistic == pytest.approx(sargan, rel=0.1)


def test_an_exactly_identified_model_cannot_be_tested():
    with pytest.raises(tsp.DataError, match="exactly identified"):
        fit("y ~ x + [e ~ q]", instrumented()).first_stage.overidentification_test()


def test_a_curved_first_stage_warns_until_the_curve_is_modelled():
    data = instrumented(curve=0.3)
    with pytest.warns(tsp.DataWarning, match="first stage of 'e' is curved"):
        tsp.fit("y ~ x + [e ~ q + r]", data, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", tsp.DataWarning)
        tsp.fit("y ~ x + [e ~ q + I(q**2) + r]", data, progress=False)
        tsp.fit("y ~ x + [e ~ q + r]", instrumented(), progress=False)
