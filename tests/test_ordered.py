"""Ordered outcomes and conditional distributions, against statsmodels and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import torch_semiparam as tsp
from tests.samples import fit
from tests.test_absorbed import levels_absorbed
from torch_semiparam.cli import main
from torch_semiparam.sklearn import MonotoneIndexClassifier

FORMULA, LABELS = "y ~ x + z + d", ["poor", "fair", "good", "great"]
CUTS, SKEWED = np.array([-1.2, 0.0, 1.5]), stats.chi2(2, -1.2, 0.6)


def draw(n=3000, errors=stats.logistic, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"x": random.normal(size=n), "z": random.normal(size=n)})
    data = data.assign(d=random.integers(0, 2, n), g=np.arange(n) % 40, w=random.integers(1, 4, n))
    data["index"] = data.eval("x + 0.5 * z - 0.8 * d")
    data["latent"] = data["index"] + errors.rvs(size=n, random_state=random)
    data["code"] = CUTS.searchsorted(data["latent"])
    return data.assign(y=pd.Categorical.from_codes(data["code"], LABELS, ordered=True))


@pytest.fixture(scope="module")
def data():
    return draw()


@pytest.fixture(scope="module")
def result(data):
    return fit(FORMULA, data, normalize="x")


def test_ordered_logit_is_that_of_statsmodels(data):
    ours = fit(FORMULA, data, method="ologit", normalize=False)
    model = OrderedModel(data["y"], data[["x", "z", "d"]], distr="logit")
    theirs = model.fit(method="newton", disp=False)
    np.testing.assert_allclose(ours.params, theirs.params[:3], atol=1e-5)
    influences = model.score_obs(theirs.params.to_numpy()) @ theirs.cov_params().to_numpy()
    np.testing.assert_allclose(ours.std_errors, np.linalg.norm(influences, axis=0)[:3], rtol=1e-4)
    cuts = model.transform_threshold_params(theirs.params)[1:-1]
    np.testing.assert_allclose(ours.cutpoints, cuts, atol=1e-5)
    np.testing.assert_allclose(ours.predict(data), theirs.predict(), atol=1e-5)
    assert ours.log_likelihood == pytest.approx(theirs.llf)


def test_probabilities_and_effects_are_near_the_truth_under_skewed_errors():
    data = draw(20_000, SKEWED)
    result = fit(FORMULA, data, normalize="x")

    def truth(rows):
        below = SKEWED.cdf(CUTS - rows.eval("x + 0.5 * z - 0.8 * d").to_numpy()[:, None])
        return np.diff(below, prepend=0, append=1)

    assert np.abs(result.predict(data, kind="probabilities") - truth(data)).mean(axis=None) < 0.01
    table = result.marginal_effects(variables="d")
    wanted = (truth(data.assign(d=1)) - truth(data.assign(d=0))).mean(0)
    assert (abs(table["effect"] - wanted) < 3 * table["std_error"]).all()
    assert table["effect"].sum() == pytest.approx(0, abs=1e-9)
    assert result.specification_test().pvalue < 1e-6


def test_proportional_odds_are_not_rejected_where_they_hold():
    pvalues = [
        fit(FORMULA, draw(1500, seed=seed), method="ologit").specification_test().pvalue
        for seed in range(30)
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_all_thresholds_together_beat_ordered_logit_under_skewed_errors():
    data = draw(10_000, SKEWED)
    ours, theirs = (
        fit(FORMULA, data, normalize="x", **options)
        for options in ({"efficient": True}, {"method": "ologit"})
    )
    assert (ours.std_errors[1:] < 0.85 * theirs.std_errors[1:]).all()
    assert (abs(ours.params - [1, 0.5, -0.8])[1:] < 3 * ours.std_errors[1:]).all()


@pytest.mark.parametrize("method", ["kmbgd", "ologit"])
def test_probabilities_are_positive_even_for_a_category_of_one_row(data, method):
    codes = data["code"].where(data["code"] < 2, data["code"] + 1).mask(data.index == 5, 2)
    result = fit(FORMULA, data.assign(y=codes), outcome="ordered", method=method)
    chances = result.predict(data.assign(x=3 * data["x"]), kind="probabilities")
    assert chances.shape[1] == 5 and (chances > 0).all(axis=None)
    np.testing.assert_allclose(chances.sum(axis=1), 1)


@pytest.mark.parametrize("options", [{}, {"efficient": True}, {"method": "ologit"}])
def test_clusters_of_one_row_change_no_errors(data, options):
    plain, clustered = (
        fit(FORMULA, data.assign(row=data.index), normalize="x", cluster=cluster, **options)
        for cluster in (None, "row")
    )
    np.testing.assert_allclose(clustered.std_errors[1:], plain.std_errors[1:], rtol=0.03)
    ours, theirs = (own.marginal_effects()["std_error"] for own in (clustered, plain))
    np.testing.assert_allclose(ours, theirs, rtol=0.05)


@pytest.mark.parametrize("method", ["kmbgd", "ologit"])
def test_frequency_weights_are_repeated_rows(data, method):
    short = fit(FORMULA, data, normalize="x", method=method, freq_weights="w")
    long = fit(FORMULA, data.loc[data.index.repeat(data["w"])], normalize="x", method=method)
    ours, theirs = (own.marginal_effects() for own in (short, long))
    assert (abs(ours["effect"] - theirs["effect"]) < 0.25 * theirs["std_error"]).all()
    np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.05)


def test_absorbed_effects_are_dummies(data):
    dense = fit(FORMULA + " | g", data, normalize="x").marginal_effects()
    with levels_absorbed(10):
        absorbed = fit(FORMULA + " | g", data, normalize="x").marginal_effects()
    assert (abs(absorbed["effect"] - dense["effect"]) < 0.1 * dense["std_error"]).all()
    np.testing.assert_allclose(absorbed["std_error"], dense["std_error"], rtol=0.05)


def test_effects_have_groups_and_contrasts(result):
    table = result.marginal_effects(variables="z", by="d")
    assert len(table) == 8 and (table["std_error"] > 0).all()
    shares = result.average_predictions()["mean"]
    np.testing.assert_allclose(shares, draw()["y"].value_counts(normalize=True)[LABELS], atol=0.003)


@pytest.mark.parametrize("options", [{}, {"cluster": "g", "efficient": True}, {"method": "ologit"}])
def test_a_saved_model_gives_the_same_answers(data, tmp_path, options):
    result = fit(FORMULA, data, **options)
    result.save(tmp_path / "model.pt")
    loaded = tsp.load(tmp_path / "model.pt")
    pd.testing.assert_frame_equal(loaded.predict(data), result.predict(data))
    pd.testing.assert_frame_equal(loaded.link(), result.link())
    assert str(loaded.summary()) == str(result.summary())
    ours, theirs = (own.marginal_effects(data=data)["std_error"] for own in (loaded, result))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_the_index_of_an_amount_is_that_of_its_logarithm(data):
    data = data.assign(amount=np.exp(data["latent"]))
    plain, logged = (fit(f"{y} ~ x + z + d", data, outcome="ordered") for y in ("amount", "latent"))
    np.testing.assert_allclose(plain.params, logged.params, rtol=1e-9)
    np.testing.assert_allclose(
        np.log(plain.predict(data, kind="quantile", q=0.3)),
        logged.predict(data, kind="quantile", q=0.3),
        atol=1e-9,
    )


def test_the_distribution_of_hours_has_its_heap_at_zero():
    data, new = (draw(8000, seed=seed).eval("hours = latent * (latent > 0)") for seed in (0, 1))
    result = fit("hours ~ x + z + d", data, outcome="ordered")
    below = result.predict(new, kind="cdf", at=[-1, 0, 1.5])
    truth = stats.logistic.cdf(np.array([-np.inf, 0, 1.5]) - new[["index"]].to_numpy())
    assert np.abs(below - truth).mean(axis=None) < 0.015
    ends = result.predict(new, kind="quantile", q=[0.5, 0.9])
    assert (new["hours"] <= ends[0.9]).mean() == pytest.approx(0.9, abs=0.015)
    assert (ends[0.5][new["index"] < -0.5] == 0).all()


def test_labels_take_their_order_from_the_formula_or_from_a_file(data, result, tmp_path):
    text = data.assign(y=data["y"].astype(str))
    with pytest.raises(tsp.DataError, match=r"C\(y, levels="):
        fit(FORMULA, text, outcome="ordered")
    given = fit(f"C(y, levels={LABELS}) ~ x + z + d", text, normalize="x", outcome="ordered")
    data[["code", "x", "z", "d"]].to_stata(
        tmp_path / "rows.dta", value_labels={"code": dict(enumerate(LABELS))}
    )
    labelled = fit("code ~ x + z + d", tmp_path / "rows.dta", normalize="x", outcome="ordered")
    for other in (given, labelled):
        pd.testing.assert_frame_equal(other.predict(data), result.predict(data))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "akmbgd"}, "akmbgd"),
        ({"method": "logit"}, "ologit"),
        ({"exposure": "w"}, "exposure"),
        ({"positive": "good"}, "positive"),
    ],
)
def test_what_is_not_offered_is_refused_by_name(data, options, words):
    with pytest.raises(tsp.DataError, match=words):
        fit(FORMULA, data, outcome="ordered", **options)


def test_the_command_line_fits_and_predicts(data, result, tmp_path):
    rows, run, out = (str(tmp_path / name) for name in ("rows.parquet", "run", "out.csv"))
    data.to_parquet(rows)
    options = ["--normalize", "x", "--outcome", "ordered", "--out", run]
    assert main(["fit", rows, "--formula", FORMULA, *options]) == 0
    assert main(["predict", run, rows, "--out", out]) == 0
    np.testing.assert_allclose(pd.read_csv(out).iloc[:, -4:], result.predict(data), atol=1e-6)


def test_the_classifier_gives_a_column_for_each_class(data, result):
    x = data[["x", "z", "d"]]
    model = MonotoneIndexClassifier(outcome="ordered").fit(x, data["y"])
    chances = pd.DataFrame(model.predict_proba(x), columns=model.classes_)
    np.testing.assert_allclose(chances[LABELS], result.predict(data), atol=0.005)
    assert (model.predict(x) == chances.idxmax(axis=1)).all()
    with pytest.raises(tsp.DataError, match="no order"):
        model.fit(x, data["y"].astype(str))


def test_the_plots_have_a_line_for_each_threshold_or_category(result):
    for figure, count in ((result.plot_link(), 3), (result.plot_effect("x"), 4)):
        assert len(figure.legends[0].get_texts()) == count


def test_predict_refuses_arguments_that_it_would_ignore_or_misread(data):
    result = fit("code ~ x + z", data, outcome="ordered")
    with pytest.raises(tsp.DataError, match="without an exposure"):
        result.predict(data, exposure=3)
    with pytest.raises(tsp.DataError, match="missing value"):
        result.predict(data, kind="cdf", at=[1, np.nan])
