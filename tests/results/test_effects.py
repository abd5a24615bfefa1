import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from formulaic import model_matrix
from scipy import special

import torch_semiparam as tsp
from torch_semiparam.data import revisit
from torch_semiparam.data.formula.encoding import Encoding

PLAIN = "y ~ x + w + d + C(g) + C(region)"
MIXED = "y ~ x + w + np.log(income) + d + d:w + C(g) + C(g):w + C(region)"


def by_prediction(predict, frame, label):
    """Each row's effect, from predictions alone."""
    name, _, level = label.rstrip("]").partition("[")
    if name in ("x", "w", "income"):
        step = 1e-6 * frame[name].abs().clip(lower=1e-2)
        high, low = frame[name] + step, frame[name] - step
    else:
        step = 0.5
        high, low = {"d": (1, 0), "g": (level, "a")}.get(name) or (int(level), 0)
    means = [np.asarray(predict(frame.assign(**{name: value}))) for value in (high, low)]
    return np.asarray((means[0] - means[1]) / (2 * step))


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_parametric_effects_match_statsmodels(fit, people, family):
    ours = fit("y ~ x + w + d", method=family).marginal_effects()
    model = getattr(smf, family)("y ~ x + w + d", people).fit(disp=0, cov_type="HC0")
    theirs = model.get_margeff(dummy=True)
    np.testing.assert_allclose(ours["effect"], theirs.margeff, rtol=1e-4)
    # statsmodels holds the covariates fixed.
    rows = [by_prediction(model.predict, people, name) for name in ours.index]
    expected = np.sqrt(theirs.margeff_se**2 + np.var(rows, axis=1) / len(people))
    np.testing.assert_allclose(ours["std_error"], expected, rtol=1e-3)


@pytest.mark.parametrize("formula", [PLAIN, MIXED])
@pytest.mark.parametrize("ways", [[], ["firm"], ["firm", "year"]])
def test_weighted_and_clustered_effects_match_their_influence_function(
    fit, people, formula, ways, monkeypatch
):
    monkeypatch.setattr(revisit, "_CHUNK", 1500)
    clusters = {"cluster": ways, "vcov": "CR1"} if ways else {}
    ours = fit(formula, method="logit", weights="weight", **clusters).marginal_effects()
    matrix = model_matrix(formula, people).rhs
    x, s, y = matrix.to_numpy(float), people["weight"].to_numpy(), people["y"].to_numpy()
    beta = np.zeros(x.shape[1])
    for _ in range(8):
        p = special.expit(x @ beta)
        bread = np.linalg.inv(x.T * s * p * (1 - p) @ x)
        beta += bread @ x.T @ (s * (y - p))

    def meat(scores):
        if not ways:
            return scores.T @ scores
        total = 0
        for by, sign in zip(
            [ways[:1], ways[1:], ways][: 2 * len(ways) - 1], (1, 1, -1), strict=False
        ):
            sums = pd.DataFrame(scores).groupby([people[way] for way in by]).sum().to_numpy()
            total = total + sign * len(sums) / (len(sums) - 1) * sums.T @ sums
        return total

    def predict(frame):
        new = matrix.model_spec.get_model_matrix(frame).to_numpy(float)
        mean = special.expit(new @ beta)
        return np.vstack([mean, new.T * mean * (1 - mean)])

    def effect_and_gradient(label):
        name = label.partition("[")[0]
        if name not in ("x", "w", "income"):
            return by_prediction(predict, people, label)
        moved = [predict(people.assign(**{name: people[name] + h})) for h in (1e-6, -1e-6)]
        return (moved[0] - moved[1]) / 2e-6

    on_beta = x * (s * (y - p))[:, None] @ bread
    for label in ours.index.intersection(["x", "w", "income", "d", "g[c]", "region[7]"]):
        rows = effect_and_gradient(label)
        effect, *gradient = rows @ s / s.sum()
        influence = s * (rows[0] - effect) / s.sum() + on_beta @ gradient
        error = np.sqrt(meat(influence[:, None]).item())
        assert ours.loc[label, "effect"] == pytest.approx(effect, abs=2e-3 * error)
        assert ours.loc[label, "std_error"] == pytest.approx(error, rel=2e-3)


@pytest.mark.parametrize("outcome", ["y", "visits"])
def test_effects_are_those_of_the_predictions(fit, people, outcome):
    result = fit(outcome + MIXED[1:])
    effects = result.marginal_effects()
    assert len(effects) == 4 + 2 + 14
    for label, row in effects.iterrows():
        expected = by_prediction(result.predict, people, label).mean()
        assert row["effect"] == pytest.approx(expected, abs=0.03 * row["std_error"]), label


def test_the_binned_shortcut_equals_rebuilding_the_design(fit):
    plain = fit(PLAIN).marginal_effects()
    rebuilt = fit("y ~ x + I(1 * w) + I(1 * d) + C(g) + C(region)")
    for name in ("w", "d"):
        found = rebuilt.marginal_effects(variables=name).loc[name, ["effect", "std_error"]]
        np.testing.assert_allclose(
            found.astype(float), plain.loc[name, found.index].astype(float), rtol=3e-3
        )


def test_many_levels_take_one_pass(fit, monkeypatch):
    result, calls = fit(PLAIN), []
    encode = Encoding.encode
    monkeypatch.setattr(Encoding, "encode", lambda *a, **k: calls.append(1) or encode(*a, **k))
    assert len(result.marginal_effects(variables="region")) == 14
    assert len(calls) == 1


def test_the_complete_rows_of_the_fit_are_averaged(fit, people):
    messy = people.assign(y=people["y"].map({0: "no", 1: "yes"})).set_axis([0] * len(people))
    messy["y"] = messy["y"].where(messy["x"].to_numpy() < 1).mask(messy["region"] == 3, "yes")
    messy["weight"] = messy["weight"].mask(messy["w"] > 1.5, 0)
    messy["firm"] = messy["firm"].mask(messy["w"] < -1.5)
    clean = messy.dropna().query("weight > 0 and region != 3")
    options = {"method": "logit", "weights": "weight", "cluster": "firm"}
    with pytest.warns(tsp.DataWarning, match="never varies"):
        result = fit(MIXED, messy, **options)
    expected = fit(MIXED, clean, **options).marginal_effects()
    found, counted = result.marginal_effects(), messy.dropna().query("weight > 0")
    own = expected.index.str.startswith("region")
    pd.testing.assert_frame_equal(found[own], expected[own], rtol=1e-3)
    # In region 3 the outcome never varies, so nothing has an effect there.
    share = clean["weight"].sum() / counted["weight"].sum()
    np.testing.assert_allclose(found["effect"][~own], share * expected["effect"][~own], rtol=1e-5)
    assert "count with an effect of 0" in repr(found)


def test_a_jump_is_no_part_of_a_derivative(fit, people):
    frame = people.assign(w=(2 * people["w"]).round())
    result = fit("y ~ x + w + I(w > 0) + I(w == 0) + I(income > 1)", frame, method="logit")
    with pytest.warns(tsp.DataWarning, match="'income'.*steps"):
        effects = result.marginal_effects()["effect"]
    assert effects["w"] == pytest.approx(effects["x"] * result.params["w"], rel=1e-4)
    assert np.isnan(effects["income"])


def test_a_spline_is_differentiated_within_its_range(fit, people):
    result = fit("y ~ x + bs(w, df=4)", method="logit")
    inner = people[people["w"].between(people["w"].min(), people["w"].max(), "neither")]
    expected = by_prediction(result.predict, inner, "w").mean()
    assert result.marginal_effects().loc["w", "effect"] == pytest.approx(expected, rel=5e-3)


def test_a_level_dropped_as_collinear_has_no_effect(fit, people):
    frame = people.assign(twin=people["g"].where(people["g"] == "b", people["d"].astype(str) + "z"))
    with pytest.warns(tsp.DataWarning, match="collinear"):
        result = fit("y ~ x + C(twin) + C(g)", frame)
    with pytest.warns(tsp.DataWarning, match=r"g\[b\]"):
        effects = result.marginal_effects(variables="g")
    assert np.isnan(effects.loc["g[b]", "effect"]) and effects.loc["g[c]", "change"] == "a to c"
    expected = by_prediction(result.predict, frame, "g[c]").mean()
    assert effects.loc["g[c]", "effect"] == pytest.approx(expected, abs=1e-4)


def test_files_arrays_and_loaded_models_give_the_same_effects(fit, people, tmp_path):
    sides = {"weights": "weight", "cluster": "firm", "method": "logit"}
    expected = fit("y ~ x + w + d", **sides).marginal_effects()
    people.to_csv(tmp_path / "people.csv", index=False)
    from_file = fit("y ~ x + w + d", tmp_path / "people.csv", **sides)
    pd.testing.assert_frame_equal(from_file.marginal_effects(), expected)

    x, values = people[["x", "w", "d"]], {"weights": people["weight"], "cluster": people["firm"]}
    arrays = tsp.fit_arrays(
        torch.tensor(x.values), people["y"], names=x.columns, method="logit", **values
    )
    pd.testing.assert_frame_equal(arrays.marginal_effects(), expected)

    from_file.save(tmp_path / "model.tsp")
    loaded = tsp.load(tmp_path / "model.tsp")
    pd.testing.assert_frame_equal(loaded.marginal_effects(people), expected)
    with pytest.raises(tsp.DataError, match="data="):
        loaded.marginal_effects()
    with pytest.warns(tsp.DataWarning, match="'weight', 'firm'"):
        loaded.marginal_effects(x)


@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["logit", "kmbgd"])
def test_a_matrix_with_gaps_gives_a_tables_effects(fit, people, monkeypatch, dtype, method):
    monkeypatch.setattr(revisit, "_CHUNK", 700)
    names = ["x", "w", "d"]
    frame = people.astype(dict.fromkeys(names, dtype) | {"y": float})
    for start, name in enumerate(["x", "d", "y", "weight"]):
        frame.loc[frame.index[start::97], name] = np.nan
    x = frame[names].to_numpy(copy=True)
    options = {"method": method, "normalize": "x", "progress": False}
    arrays = tsp.fit_arrays(x, frame["y"], names=names, weights=frame["weight"], **options)
    table = tsp.fit("y ~ x + w + d", frame, weights="weight", **options)
    for how in ({}, {"by": "d"}, {"at": {"w": [0.0, 1.0]}}):
        found, expected = arrays.marginal_effects(**how), table.marginal_effects(**how)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4)
    np.testing.assert_array_equal(x, frame[names])


def test_effects_at_one_row(fit, people):
    result, row = fit(MIXED, method="logit"), people.iloc[[5]]
    for label, effect in result.marginal_effects(row, ["income", "d", "g"])["effect"].items():
        assert effect == pytest.approx(by_prediction(result.predict, row, label).item(), rel=0.01)


def test_bad_requests_are_named(result, fit, people):
    with pytest.raises(tsp.DataError, match="income"):
        result.marginal_effects(variables="incme")
    with pytest.raises(tsp.DataError, match="is a term"):
        result.marginal_effects(variables="np.log(income)")
    with pytest.raises(tsp.DataError, match="no row"):
        result.marginal_effects(people.assign(x=np.nan))
    for options, message in [
        ({"by": "gg"}, "did you mean 'g'"),
        ({"by": "x"}, "pd.qcut"),
        ({"by": people["g"]}, "name of a column"),
        ({"by": "g", "at": {"g": "a"}}, "both by and at"),
        ({"at": {"firm": 1}}, "the model has no column"),
        ({"at": {"g": "z"}}, "not seen in fitting"),
        ({"at": {"w": []}}, "one value"),
        ({"at": {"w": np.nan}}, "none missing"),
        ({"at": ["w"]}, "takes a dict"),
        ({"method": "elastic"}, "eyex"),
    ]:
        with pytest.raises(tsp.DataError, match=message):
            result.marginal_effects(**options)


def test_effects_work_wherever_predictions_do(fit, people):
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(people["firm"], "D")
    grade = pd.Categorical(people["g"], list("cab"), ordered=True)
    frame = people.assign(day=days, grade=grade, flag=people["d"] == 1, share=people["year"] / 39)
    formula = (
        "y ~ x + C(day.dt.month) + I(grade > 'c'):x + I(~flag) + bs(w, df=4) + I((1-share)**2.5)"
    )
    result = fit(formula, frame, method="logit")
    with pytest.warns(tsp.DataWarning, match="'day': it holds dates"):
        effects = result.marginal_effects()["effect"]
    assert effects.isna().tolist() == [name == "day" for name in effects.index]
    change = result.predict(frame.assign(flag=True)) - result.predict(frame.assign(flag=False))
    assert effects["flag"] == pytest.approx(change.mean())
    march = result.average_predictions(at={"day": "2021-03-05"})["mean"].item()
    assert march == pytest.approx(
        result.predict(frame.assign(day=days.min() + pd.Timedelta("70D"))).mean()
    )
    for end, inward in ((frame["w"].idxmax(), -1e-6), (frame["w"].idxmin(), 1e-6)):
        row = frame.loc[[end]]
        slope = (result.predict(row.assign(w=row["w"] + inward)) - result.predict(row)) / inward
        found = result.marginal_effects(row, "w")["effect"]
        assert found.item() == pytest.approx(slope.item(), rel=1e-4)


@pytest.mark.parametrize(
    "term", ["np.sqrt(year)", "I(year ** 0.8)", "I(year > 0) + np.sqrt(39 - year)"]
)
def test_an_infinite_derivative_is_not_a_number(fit, term):
    result = fit(f"y ~ x + {term}", method="logit")
    with pytest.warns(tsp.DataWarning, match="'year'.*infinite"):
        effects = result.marginal_effects()["effect"]
    assert np.isnan(effects["year"]) and effects["x"] > 0
    assert result.marginal_effects(at={"year": 9})["effect"].notna().all()


def test_kinks_and_flat_points_have_derivatives(fit, people):
    near_kink = people["w"].mask(people["d"] == 1, np.linspace(0.5 - 1e-4, 0.5, len(people)))
    frame = people.assign(w=near_kink)
    result = fit("y ~ x + np.minimum(w, 0.5) + I(year ** 2)", frame, method="logit")
    assert result.marginal_effects()["effect"].notna().all()
