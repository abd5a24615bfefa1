import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import torch_semiparam as tsp


@pytest.fixture(scope="module")
def frame(people):
    q, r, v, noise = np.random.default_rng(4).normal(size=(4, len(people)))
    e = 0.5 * q + 0.3 * r + 0.2 * people["x"] + v
    return people.assign(q=q, r=r, e=e, y=(people["x"] - 0.5 * e + 0.8 * v > noise).astype(int))


@pytest.fixture(scope="module")
def probit(fit, frame):
    return fit("y ~ x + d + [e ~ q + r]", frame, method="probit")


def test_the_first_stage_matches_statsmodels(probit, frame, result):
    stage, model = probit.first_stage, smf.ols("e ~ x + d + q + r", frame)
    robust = model.fit(cov_type="HC1")
    np.testing.assert_allclose(stage.params["e"], robust.params[["q", "r"]])
    np.testing.assert_allclose(stage.std_errors["e"], robust.bse[["q", "r"]])
    assert stage.f["e"] == pytest.approx(model.fit().f_test("q = r = 0").fvalue)
    assert stage.robust_f["e"] == pytest.approx(robust.f_test("q = r = 0").fvalue)
    z = probit.params["residual(e)"] / probit.std_errors["residual(e)"]
    assert stage.exogeneity.statistic == pytest.approx(z**2)
    assert "e is exogenous is rejected" in repr(stage.exogeneity)
    assert result.first_stage is None


def test_tables_report_the_first_stage(probit, fit, frame, tmp_path):
    probit.save(tmp_path / "model.tsp")
    plain, f = fit("y ~ x + d + e", frame), f"{probit.first_stage.f['e']:.1f}"
    for table in (
        tsp.load(tmp_path / "model.tsp"),
        probit.first_stage,
        tsp.compare([plain, probit]),
    ):
        assert f"First-stage F {f}" in " ".join(repr(table).split())
    assert "Exogeneity chi2(1)" in " ".join(repr(probit).split())


def test_averages_hold_the_residual_fixed(probit, frame):
    frame = frame.assign(v=smf.ols("e ~ x + d + q + r", frame).fit().resid)
    theirs = smf.probit("y ~ x + d + e + v", frame).fit(disp=0)
    expected = theirs.get_margeff(dummy=True).margeff[:3]
    found = probit.marginal_effects()["effect"]
    np.testing.assert_allclose(found[["x", "d", "e"]], expected, atol=1e-6)
    means = probit.average_predictions(at={"e": [-1, 1]})["mean"]
    np.testing.assert_allclose(
        means, [theirs.predict(frame.assign(e=e)).mean() for e in (-1, 1)], 1e-6
    )


def test_mroz_gives_the_published_figures(data_dir):
    """Sarrias (R Journal, 2023)."""
    formula = "inlf ~ educ + exper + expersq + age + kidslt6 + kidsge6 + [nwifeinc ~ huseduc]"
    data = pd.read_parquet(data_dir / "mroz.parquet")
    result = tsp.fit(formula, data, normalize="educ", method="probit")
    assert result.first_stage.f["nwifeinc"] == pytest.approx(53.586, abs=1e-3)
    effect = result.marginal_effects(variables="nwifeinc")["effect"].item()
    assert effect == pytest.approx(-0.0110576, abs=1e-6)
