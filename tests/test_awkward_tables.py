"""Tables as users have them, from ``fit`` to ``predict``."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torch_semiparam as tsp

FORMULA = "y ~ x + z + k + g"
ROWS = 1500

pytestmark = pytest.mark.filterwarnings(
    "error::torch_semiparam.DataWarning", "error::torch_semiparam.ConvergenceWarning"
)


def fit(data, formula=FORMULA, normalize="x", **options):
    return tsp.fit(formula, data, normalize=normalize, progress=False, **options)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    # Multiples of 1/1024, which float32 holds exactly.
    x, z, noise = np.round(rng.normal(size=(3, ROWS)) * 1024) / 1024
    k, g = rng.integers(4, size=ROWS), rng.choice(["a", "b", "c"], ROWS)
    index = 1.5 * x - z + 0.5 * k + 0.7 * (g == "b") - 1
    y = (index > rng.logistic(size=ROWS)).astype(int)
    return pd.DataFrame({"y": y, "x": x, "z": z, "k": k, "g": g, "noise": noise})


@pytest.fixture(scope="module")
def clean(table):
    return fit(table)


def assert_same_fit(result, expected):
    assert result.converged and result.nobs == expected.nobs
    np.testing.assert_array_equal(result.params, expected.params)
    np.testing.assert_array_equal(result.cov, expected.cov)


@pytest.mark.parametrize(
    ("no", "yes", "dtype", "event"),
    [
        (False, True, bool, "True"),
        (False, True, "boolean", "True"),
        ("no", "YES", "str", "YES"),
        ("FALSE", "true", object, "true"),
        (0, 1, "Int64", "1"),
        (1, 2, int, "2"),
    ],
)
def test_spellings_of_the_outcome(table, clean, no, yes, dtype, event):
    result = fit(table.assign(y=table["y"].map({0: no, 1: yes}).astype(dtype)))
    assert_same_fit(result, clean)
    assert f"the event is {event})" in result.summary().as_text()


def test_two_other_labels_need_positive(table, clean):
    labelled = table.assign(y=table["y"].map({0: "stayed", 1: "left"}))
    with pytest.raises(tsp.DataError, match="positive='left' or positive='stayed'"):
        fit(labelled)
    assert_same_fit(fit(labelled, positive="left"), clean)


def test_missing_values_and_duplicate_labels_make_one_mask(table):
    holed = table.astype({"y": float}).set_axis(np.arange(ROWS) % 7)
    for column, rows in {"y": [0, 50], "x": [1, 50], "g": [9], "noise": [3]}.items():
        holed.iloc[rows, holed.columns.get_loc(column)] = None
    result = fit(holed)
    assert_same_fit(result, fit(table.drop(index=[0, 1, 9, 50])))
    assert "Dropped 4 rows: missing values" in result.summary().as_text()


def test_predict_keeps_rows_with_missing_values(table, clean):
    new = table.head(5).set_axis(list("abacb"))
    expected = clean.predict(new).to_numpy(copy=True)
    new.iloc[1, new.columns.get_loc("z")] = new.iloc[3, new.columns.get_loc("g")] = None
    expected[[1, 3]] = np.nan
    predicted = clean.predict(new.drop(columns="y"))
    assert predicted.index.equals(new.index) and predicted.notna().sum() == 3
    np.testing.assert_array_equal(predicted, expected)


def test_predict_refuses_an_unseen_level(table, clean):
    with pytest.raises(tsp.DataError, match=r"\bg\b.*'zebra'"):
        clean.predict(table.head(2).assign(g=["a", "zebra"]), unseen="error")


def test_predict_gives_nan_for_a_level_dropped_in_fitting(table):
    data = table.assign(g=table["g"].mask((table["y"] == 1) & (table.index < 40), "always"))
    with pytest.warns(tsp.DataWarning, match="'always'"):
        result = fit(data)
    with pytest.warns(tsp.DataWarning, match="'always'"):
        predicted = result.predict(data)
    assert predicted.isna().equals(data["g"] == "always")


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda t: t.convert_dtypes(), id="nullable"),
        pytest.param(lambda t: t.convert_dtypes(dtype_backend="pyarrow"), id="arrow"),
        pytest.param(lambda t: t.astype({"g": "string"}), id="string"),
        pytest.param(lambda t: t.astype(object), id="object"),
        pytest.param(lambda t: t.astype({"g": "category", "y": "category"}), id="categorical"),
        pytest.param(
            lambda t: t.astype({"g": pd.CategoricalDtype(["0", "a", "b", "unused", "c"])}),
            id="unused levels",
        ),
        pytest.param(lambda t: t.astype({"x": "f4", "z": "f4", "k": "u1"}), id="narrow"),
    ],
)
def test_dtypes(table, clean, change):
    data = change(table)
    result = fit(data)
    assert_same_fit(result, clean)
    assert list(result.params.index) == list(clean.params.index)
    np.testing.assert_array_equal(clean.predict(data), clean.predict(table))


def test_names_with_spaces_dots_and_accents(table, clean):
    data = table.rename(columns={"y": "is late", "x": "dep delay", "z": "cons.idx", "g": "région"})
    result = fit(data, "`is late` ~ `dep delay` + cons.idx + k + région", "dep delay")
    assert_same_fit(result, clean)
    assert list(result.params.index[:4]) == ["dep delay", "cons.idx", "k", "région[T.b]"]
    np.testing.assert_array_equal(result.predict(data), clean.predict(table))


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (FORMULA, lambda t: t.assign(z=t["z"].mask(t.index == 17, np.inf)), "'z'.*infinite.*17"),
        ("y ~ x + np.log(k)", lambda t: t, r"np.log\(k\).*infinite"),
        (FORMULA, lambda t: t.assign(y=1), "'y' is constant"),
        (FORMULA, lambda t: t.head(0), "no rows"),
        ("y ~ x + C(z)", lambda t: t.head(30), "one for each row"),
        ("y ~ x + noize", lambda t: t, "no column 'noize'; did you mean 'noise'"),
    ],
)
def test_unusable_tables(table, formula, change, message):
    with pytest.raises(tsp.DataError, match=message):
        fit(change(table), formula)


def test_a_dummy_that_predicts_perfectly_is_named(table):
    data = table.assign(vip=(table["y"] == 1) & (table.index < 100))
    with pytest.warns(tsp.DataWarning, match="'vip' predicts the outcome perfectly"):
        result = fit(data, FORMULA + " + vip")
    assert_same_fit(result, fit(data[~data["vip"]]))
    assert "vip" in result.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "outcome"),
    [("y ~ x + z + d", "d == 1"), ("y ~ x + z", "x > 0"), ("y ~ x + z", "x > z")],
)
def test_complete_separation_is_refused(table, formula, outcome):
    data = table.assign(d=table["k"] % 2).eval(f"y = {outcome}")
    with pytest.raises(tsp.DataError, match="separation"):
        fit(data, formula)


@pytest.mark.parametrize(
    ("formula", "normalize"),
    [("y ~ g + I(k > 1)", None), ("y ~ x + I(k > 1)", "I(k > 1)"), ("y ~ x + g", "g")],
)
def test_only_a_continuous_covariate_identifies_the_scale(table, formula, normalize):
    with pytest.raises(tsp.DataError, match="identified only relative to a continuous"):
        fit(table, formula, normalize)


def test_a_weak_normaliser_gets_a_better_one_suggested(table):
    # Chance decides whether pure noise is refused or only warned about.
    with warnings.catch_warnings(), pytest.raises((tsp.DataError, tsp.DataWarning)) as raised:
        warnings.simplefilter("error")
        fit(table, FORMULA + " + noise", "noise")
    raised.match("'noise' is weak.*normalise 'x' instead")


def test_a_normaliser_with_few_values_gets_a_better_one_suggested(table):
    with pytest.warns(tsp.DataWarning, match="'k' has only 4 distinct values.*normalise '[xz]'"):
        result = fit(table, normalize="k")
    assert abs(result.params["x"] - 3) < 4 * result.std_errors["x"] < 3


def test_a_link_that_is_not_monotone_warns(table):
    index = table["x"] + 0.5 * table["z"]
    data = table.assign(y=index + 2 * np.sin(2 * index) + 0.3 * table["noise"])
    with pytest.warns(tsp.DataWarning, match="not monotone"):
        fit(data, "y ~ x + z")
