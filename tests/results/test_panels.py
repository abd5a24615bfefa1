import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import torch_semiparam as tsp

pytestmark = pytest.mark.filterwarnings("ignore:dropped .* never varies")
FORMULA = "y ~ x + w + C(g) | unit"


def panel(units, periods):
    random = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(units * periods), periods)
    effect = random.normal(size=units)[unit]
    x, w = random.normal(size=(2, len(unit))) + np.array([[0.5], [0]]) * effect
    frame = pd.DataFrame({"unit": unit, "period": period, "x": x, "w": w, "female": unit % 2})
    frame["g"] = random.choice(list("abc"), len(unit))
    return frame.assign(y=(x - 0.5 * w + effect > random.logistic(size=len(unit))).astype(int))


@pytest.fixture(scope="module")
def frame():
    return panel(120, 20)


@pytest.fixture(scope="module")
def logit(fit, frame):
    return fit(FORMULA, frame.sample(frac=1, random_state=0), method="logit")


def test_fixed_effects_complete_the_index(logit, frame):
    (name, levels), *others = logit.fixed_effects().items()
    assert (name, levels.index.name, others) == ("unit", "unit", [])
    theirs = smf.logit("y ~ x + w + C(g) + C(unit)", frame[frame["unit"].isin(levels.index)])
    params = theirs.fit(disp=0).params
    expected = [0, *params.filter(like="unit") / params["x"]]
    np.testing.assert_allclose(levels, expected, atol=1e-5)


def test_the_jackknife_combines_the_fits_to_each_half(fit, logit, frame):
    later = frame["period"] > 9
    halves = [fit(FORMULA, frame, method="logit", weights=1.0 * own) for own in (~later, later)]
    jackknife = logit.jackknife(time="period")
    expected = 2 * logit.params - (halves[0].params + halves[1].params) / 2
    assert jackknife.params.index.tolist() == ["x", "w", "C(g)[T.b]", "C(g)[T.c]"]
    np.testing.assert_allclose(jackknife.params, expected[jackknife.params.index], atol=1e-5)
    whole, *parts = (r.marginal_effects(variables=["x", "w", "g"]) for r in [logit, *halves])
    found = jackknife.marginal_effects()
    expected = 2 * whole["effect"] - (parts[0]["effect"] + parts[1]["effect"]) / 2
    np.testing.assert_allclose(found["effect"], expected, atol=1e-6)
    errors = np.hypot(parts[0]["std_error"], parts[1]["std_error"]) / 2
    np.testing.assert_allclose(found["std_error"], errors.clip(whole["std_error"]), rtol=1e-4)
    assert "jackknife within unit" in repr(jackknife) and jackknife.converged


def test_mundlak_swaps_the_unit_effects_for_means(fit, frame):
    frame = frame.assign(w=frame["w"].mask(frame["x"] > 2), size=frame["w"].abs() + 1)
    with pytest.warns(tsp.DataWarning, match="female"):
        result = fit("y ~ x + w + np.log(size) + female | unit + period", frame, method="logit")
    found, rows = result.mundlak(), frame.dropna()
    means = frame.assign(s=np.log(frame["size"])).groupby("unit")[["x", "w", "s"]].transform("mean")
    formula = "y ~ x + w + np.log(size) + female + x_bar + w_bar + s_bar | period"
    expected = fit(formula, rows.join(means.add_suffix("_bar")), method="logit", cluster="unit")
    assert "unit_mean(np.log(size), unit)" in found.params and found.nobs == len(rows)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-6)
    np.testing.assert_allclose(found.std_errors, expected.std_errors, atol=1e-6)
    effects = (r.marginal_effects(variables="x")["effect"] for r in (found, expected))
    np.testing.assert_allclose(*effects, atol=1e-6)


def test_short_units_bring_a_warning_and_longer_ones_a_note(fit, logit):
    with pytest.warns(tsp.DataWarning, match="only 3.0 rows for each fixed effect"):
        short = fit("y ~ x + w | unit", panel(300, 3), method="logit")
    with pytest.warns(tsp.DataWarning, match="only 3.0 rows"):
        assert "only 3.0 rows" in repr(short.marginal_effects(variables="x"))
    with pytest.raises(tsp.DataError, match="needs 4 rows a unit"):
        short.jackknife()
    assert "too steep" in repr(fit("y ~ x + w | unit", panel(100, 10), method="logit"))
    assert "each fixed effect" not in repr(logit)


@pytest.mark.filterwarnings("ignore:there are only")
@pytest.mark.parametrize(("periods", "harm"), [(6, "can add more bias"), (10, "leaves some bias")])
def test_the_jackknife_says_what_short_units_cost(fit, periods, harm):
    result = fit("y ~ x + w | unit", panel(200, periods), method="logit")
    with pytest.warns(tsp.DataWarning, match=harm):
        result.jackknife()


def test_the_remedies_name_what_they_lack(fit, logit, tmp_path):
    with pytest.raises(tsp.DataError, match="no unit effects"):
        fit("y ~ x + w", method="logit").mundlak()
    with pytest.raises(tsp.DataError, match="'w' has no fixed effects"):
        logit.jackknife("w")
    with pytest.raises(tsp.DataError, match="no column 'year'"):
        logit.jackknife(time="year")
    logit.save(tmp_path / "model.tsp")
    with pytest.raises(tsp.DataError, match="straight from fit"):
        tsp.load(tmp_path / "model.tsp").jackknife()


def test_a_lagged_outcome_is_recognised(fit, frame, recwarn):
    frame = frame.assign(last=frame.groupby("unit")["y"].shift()).sort_values("period")
    fit("y ~ x + last", frame, method="logit")
    fit("y ~ x + w | unit", frame, method="logit")
    assert not any("lagged" in str(warning.message) for warning in recwarn)
    for data in (frame, frame.set_index(["unit", "period"])):
        with pytest.warns(tsp.DataWarning, match="'last' is the lagged outcome"):
            result = fit("y ~ x + w + last | unit", data, method="logit")
    assert "lagged outcome" in repr(result.marginal_effects(variables="last"))
