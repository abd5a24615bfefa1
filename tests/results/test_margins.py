"""Effects and average predictions by group and at values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from formulaic import model_matrix
from scipy import special

import torch_semiparam as tsp
from torch_semiparam.data import revisit

FORMULA = "y ~ x + w + np.log(income) + d + d:w + C(g)"


@pytest.fixture(scope="module")
def logit(fit):
    return fit(FORMULA, method="logit")


@pytest.fixture(scope="module")
def by_hand(people):
    """The mean of ``rows(predict)``, and its standard error by a numerical delta method."""
    matrix = model_matrix(FORMULA, people)
    model = smf.logit(FORMULA, people).fit(disp=0, cov_type="HC0", tol=1e-12)
    names = matrix.rhs.columns
    beta, cov = model.params[names].to_numpy(), model.cov_params().loc[names, names].to_numpy()
    steps = 1e-4 * np.eye(len(beta))
    moved = np.vstack([beta, beta + steps, beta - steps]).T

    def predict(frame):
        return special.expit(matrix.rhs.model_spec.get_model_matrix(frame).to_numpy(float) @ moved)

    def average(rows):
        values = rows(predict)
        up, down = values[:, 1:].mean(0).reshape(2, -1)
        gradient = (up - down) / 2e-4
        return values[:, 0].mean(), np.sqrt(
            gradient @ cov @ gradient + values[:, 0].var() / len(values)
        )

    return average


def effect_rows(frame, label, method):
    name = label.partition("[")[0]

    def rows(predict):
        outcome = (lambda f: np.log(predict(f))) if method[0] == "e" else predict
        if name in ("d", "g"):
            low, high = (0, 1) if name == "d" else ("a", label[2])
            return outcome(frame.assign(**{name: high})) - outcome(frame.assign(**{name: low}))
        step = 1e-4 * (frame[name] if name == "income" else frame[name] ** 0)
        change = outcome(frame.assign(**{name: frame[name] + step}))
        change -= outcome(frame.assign(**{name: frame[name] - step}))
        return change * ((frame[name] if method[2] == "e" else 1) / (2 * step)).to_numpy()[:, None]

    return rows


@pytest.mark.parametrize("method", ["dydx", "eyex", "eydx", "dyex"])
def test_effects_by_group_and_at_values_match_a_hand_computation(
    logit, people, by_hand, method, monkeypatch
):
    monkeypatch.setattr(revisit, "_CHUNK", 2500)
    frame = people.assign(young=people["year"] < 10)
    table = logit.marginal_effects(frame, by="young", at={"w": [1.5, -1]}, method=method)
    assert table.index.names == ["variable", "young", "w"] and len(table) == 6 * 4
    assert table.index[:3].tolist() == [("x", False, 1.5), ("x", False, -1), ("x", True, 1.5)]
    for (label, young, w), row in table.iloc[1::3].iterrows():
        rows = effect_rows(frame[frame["young"] == young].assign(w=w), label, method)
        effect, error = by_hand(rows)
        assert row["effect"] == pytest.approx(effect, abs=1e-7), label
        assert row["std_error"] == pytest.approx(error, abs=5e-7), label


@pytest.mark.parametrize("method", ["dydx", "eyex", "eydx", "dyex"])
def test_elasticities_match_statsmodels(fit, people, method):
    ours = fit("y ~ x + w + income", method="logit").marginal_effects(method=method)
    theirs = smf.logit("y ~ x + w + income", people).fit(disp=0).get_margeff(method=method)
    np.testing.assert_allclose(ours["effect"], theirs.margeff, atol=1e-7)


def test_average_predictions_match_a_hand_computation(logit, people, by_hand):
    table = logit.average_predictions(by=["g", "d"], at={"income": [0.5, 2]})
    assert list(table.columns) == ["mean", "std_error", "lower", "upper"] and len(table) == 12
    for (g, d, income), row in table.iterrows():
        frame = people[(people["g"] == g) & (people["d"] == d)].assign(income=income)
        expected = by_hand(lambda predict: predict(frame))  # noqa: B023
        assert (row["mean"], row["std_error"]) == pytest.approx(expected, abs=1e-7)
    overall = logit.average_predictions().loc["all"]
    assert overall["mean"] == pytest.approx(people["y"].mean())
    assert overall["std_error"] == pytest.approx(people["y"].sem(), rel=0.01)


@pytest.mark.parametrize("method", ["dydx", "eydx"])
def test_a_group_is_averaged_as_its_rows_alone_would_be(fit, people, method):
    result = fit("y ~ x + w + d + C(region)", weights="weight", cluster="firm")
    groups = result.marginal_effects(by="g", method=method)
    alone = result.marginal_effects(people.query("g == 'b'"), method=method)
    pd.testing.assert_series_equal(groups.xs("b", level="g")["effect"], alone["effect"])
    # Only among the fit's own rows is an average known to be correlated with the coefficients.
    others = result.marginal_effects(people.drop(columns="y"), by="g", method=method)
    pd.testing.assert_frame_equal(others.xs("b", level="g"), alone)
    scale = np.log if method == "eydx" else np.asarray
    rows = people.query("g == 'b'")
    change = scale(result.predict(rows.assign(d=1))) - scale(result.predict(rows.assign(d=0)))
    expected = np.average(change, weights=rows["weight"])
    assert alone.loc["d", "effect"] == pytest.approx(expected, rel=1e-3)


def test_groups_keep_their_order_and_leave_out_gaps(logit, people):
    band = pd.cut(people["year"], [0, 9, 20, 50], labels=["low", "mid", "high"])
    table = logit.average_predictions(people.assign(band=band), by="band")
    expected = logit.predict(people).groupby(band, observed=True).mean()
    assert table.index.tolist() == ["low", "mid", "high"]
    np.testing.assert_allclose(table["mean"], expected)


def test_arrays_are_grouped_and_set_by_name(fit, people):
    arrays = tsp.fit_arrays(people[["x", "w", "d"]].to_numpy(), people["y"], method="logit")
    found = arrays.marginal_effects(variables="x0", by="x2", at={"x1": 1})
    named = fit("y ~ x + w + d", method="logit").marginal_effects(None, "x", by="d", at={"w": 1})
    np.testing.assert_allclose(found[["effect", "std_error"]], named[["effect", "std_error"]])


@pytest.mark.parametrize("method", ["logit", "kmbgd"])
def test_units_whose_outcome_never_varies_count_in_the_averages(fit, people, method, tmp_path):
    frame = people.assign(y=people["y"].mask(people["region"] < 3, people["region"] % 2))
    frame["y"] = frame["y"].map({0: "No", 1: "Yes"})
    with pytest.warns(tsp.DataWarning, match="never varies"):
        result = fit("y ~ x + d + np.log(income) | region", frame, method=method)
    varying = frame["region"] >= 3
    rows = [result.predict(frame[varying].assign(d=d)) for d in (0, 1)]
    change = (rows[1] - rows[0]).reindex(frame.index, fill_value=0)
    whole, part = (result.marginal_effects(f, ["x", "d", "income"]) for f in (None, frame[varying]))
    assert whole.loc["d", "effect"] == pytest.approx(change.mean(), rel=1e-4)
    np.testing.assert_allclose(whole["effect"], part["effect"] * varying.mean(), rtol=1e-6)
    parameters = part.loc["d", "std_error"] ** 2 - change[varying].var(ddof=0) / varying.sum()
    expected = np.sqrt(parameters * varying.mean() ** 2 + change.var(ddof=0) / len(frame))
    assert whole.loc["d", "std_error"] == pytest.approx(expected, rel=1e-4)

    means = rows[1].reindex(frame.index).fillna(frame["y"].eq("Yes").astype(float))
    assert result.average_predictions(at={"d": 1})["mean"].item() == pytest.approx(means.mean())
    assert result.average_predictions(by="region")["mean"].iloc[:3].tolist() == [0, 1, 0]
    assert (
        result.marginal_effects(None, ["x", "d", "income"], by="region").xs(1, level=1)["effect"]
        == 0
    ).all()

    result.save(tmp_path / "model.tsp")
    loaded = tsp.load(tmp_path / "model.tsp")
    pd.testing.assert_frame_equal(loaded.marginal_effects(frame, ["x", "d", "income"]), whole)
    with pytest.raises(tsp.DataError, match="must hold it"):
        loaded.average_predictions(frame.drop(columns="y"))


def test_values_that_leave_the_data_are_flagged(result):
    with pytest.warns(tsp.DataWarning, match="'x': 40.*beyond"):
        result.average_predictions(at={"x": [0, 40]})
    with pytest.warns(tsp.DataWarning, match="no mean can be estimated at '-1'"):
        assert np.isnan(result.average_predictions(at={"income": [1, -1]}).loc[-1, "mean"])


def test_the_plot_shows_the_tables(logit):
    left, right = logit.plot_effect("w", by="d").axes
    w, means = left.lines[1].get_data()
    expected = logit.average_predictions(by="d", at={"w": w})
    np.testing.assert_allclose(means, expected.loc[1, "mean"])
    expected = logit.marginal_effects(variables="w", by="d", at={"w": w})
    np.testing.assert_allclose(right.lines[0].get_ydata(), expected.loc[("w", 0), "effect"])
    figure = logit.plot_effect("g")
    expected = logit.marginal_effects(variables="g")["effect"]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), expected)
    assert figure._repr_png_().startswith(b"\x89PNG")
