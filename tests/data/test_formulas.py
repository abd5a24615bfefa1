import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from tests.data.tables import everything, expanded, make, matrix, people
from tests.samples import fit
from torch_semiparam.errors import DataError


@pytest.mark.parametrize(
    "terms",
    [
        "x + z + d + I(d == 0):z",
        "C(h) + x + g",
        "x * z + np.log(inc) + I(x**2)",
        "z + x * g",
        "z + x:g",
        "x + g * C(h)",
        "x + g:C(h)",
        "x + g + g:C(h)",
        "z + x:g:C(d) + C(d)",
        "x + bs(z, df=4) + poly(inc, 2) + scale(w) + center(firm)",
        "x + poly(z, 2) * g + poly(w, 2, raw=True):poly(inc, 2)",
        "x + C(g, contr.treatment(base='b')) + C(h, levels=[100, 4, 7, 30])",
        "x + C(g, Treatment('c')) + C(z > 0) + cr(w, df=3, constraints='center')",
    ],
)
def test_the_design_is_formulaics(terms):
    data = people()
    expected = model_matrix(terms, data, context={}).drop(columns="Intercept")
    table = make(f"y ~ {terms}", data)
    ours = matrix(table)
    assert sorted(ours.columns) == sorted(expected.columns)
    np.testing.assert_allclose(ours, expected[ours.columns].astype(float), atol=1e-12)
    np.testing.assert_allclose(expanded(table.encoding.encode(data[5:9]).x), ours[5:9], atol=1e-12)
    x = everything(table).x
    assert x.dense.stride(0) == 1
    if x.codes is not None:
        used = [codes[codes < x.levels].unique().tolist() for codes in x.codes.T]
        assert [code for codes in used for code in codes] == list(range(x.levels))


@pytest.mark.parametrize(
    "formula", ["y ~ x + C(g) + C(h) - 1", "y ~ 0 + x + C(g) + C(h)", "y ~ x | g + h"]
)
def test_other_spellings_of_the_same_model(formula):
    expected = matrix(make("y ~ x + C(g) + C(h)", people()))
    pd.testing.assert_frame_equal(matrix(make(formula, people())), expected)


def test_a_dot_stands_for_the_other_columns():
    table = make("y ~ .", people()[["y", "x", "z", "w"]], weights="w")
    assert table.encoding.names == ["x", "z"]


@pytest.mark.parametrize(
    "types",
    [
        {"x": "Float64", "h": "Int8", "g": "string", "y": "Int64", "d": "boolean"},
        {"x": "float64[pyarrow]", "h": "int64[pyarrow]", "g": "string[pyarrow]", "d": bool},
        {"x": object, "h": object, "g": object, "y": object, "d": object},
        {"x": "float32", "h": "category", "g": pd.CategoricalDtype(["0", "a", "b", "c", "q"])},
    ],
)
def test_dtypes_do_not_matter(types):
    data, formula = people(), "y ~ x + d + I(x**2) + g + C(h)"
    data["x"] = data["x"].astype("float32").astype(float)
    typed = data.astype(types)
    typed.loc[3, "x"] = typed.loc[8, "g"] = None
    expected = matrix(make(formula, data.drop([3, 8])))
    pd.testing.assert_frame_equal(matrix(make(formula, typed)), expected)


def test_names_with_spaces_dots_and_accents_or_of_transforms():
    data = people().rename(columns={"x": "my x", "z": "âge", "inc": "net.inc", "w": "scale"})
    formula = "y ~ `my x` + âge + np.log(net.inc) + scale(scale) + I(`my x` * Q('net.inc'))"
    expected = matrix(make("y ~ x + z + np.log(inc) + scale(w) + I(x * inc)", people()))
    np.testing.assert_array_equal(matrix(make(formula, data)), expected)


def test_small_integers_do_not_overflow():
    data = people().astype({"h": "int8"})
    assert matrix(make("y ~ x + I(h**12)", data)).iloc[:, 1].max() == 1e24


def test_columns_win_over_the_callers_variables():
    data = people()
    table = make(
        "y ~ twice(x) + I(z * k)", data, context={"twice": lambda v: 2 * v, "k": 3, "z": 0}
    )
    np.testing.assert_allclose(matrix(table), data[["x", "z"]] * [2, 3])


def test_gaps_do_not_poison_a_transforms_state():
    data = people()
    data.loc[:4, "inc"] = [np.nan, np.nan, -1, -2, np.nan]
    table = make("y ~ x + scale(np.log(inc)) + poly(np.sqrt(inc), 2)", data)
    logs = np.log(data["inc"][5:])
    np.testing.assert_allclose(matrix(table).iloc[:, 1], (logs - logs.mean()) / logs.std())
    assert "undefined in 2 rows" in table.report.warnings[0]


def test_a_comparison_does_not_hide_a_gap_but_filling_does():
    data = people()
    data.loc[:9, "z"] = np.nan
    assert make("y ~ x + I(z > 0)", data).report.nobs == 590
    assert make("y ~ x + np.nan_to_num(z)", data).report.nobs == 600


@pytest.mark.parametrize("wanted", ["np.log(inc)", "np.log( inc )", "inc"])
def test_normalize_comes_first(wanted):
    data = people()
    table = make("y ~ x + d + np.log(inc) + z + g", data, normalize=wanted)
    assert table.encoding.names[:4] == ["np.log(inc)", "x", "d", "z"]
    assert sorted(table.distinct) == [0, 1, 3]
    table.put_first(3)
    assert sorted(table.distinct) == [0, 1, 2]
    expected = data.assign(inc=np.log(data["inc"]))[["z", "inc", "x", "d"]]
    np.testing.assert_array_equal(everything(table).x.dense, expected)
    np.testing.assert_array_equal(table.encoding.encode(data).x.dense, expected)
    assert table.encoding.variables["inc"].columns == [1]


@pytest.mark.parametrize(
    ("formula", "normalize", "message"),
    [
        ("y ~ x + incc", None, "no column 'incc'; did you mean 'inc'"),
        ("y ~ x + np.log(Incc)", None, "did you mean 'inc'"),
        ("x + z", None, "must look like"),
        ("y ~ x +* z", None, "cannot be parsed"),
        ("y + d ~ x", None, "one outcome"),
        ("y ~ 1", None, "no covariate"),
        ("y ~ x + sqroot(z)", None, "calls 'sqroot'"),
        ("y ~ x + C(g, contr.sum)", None, "only treatment contrasts"),
        ("y ~ x + C(g, contr.treatment('q'))", None, "baseline 'q' is not a level"),
        ("y ~ x + C(g, levels=['a', 'b'])", None, "not among its levels: 'c'"),
        ("y ~ x + d", "d", "'d' is a dummy.*identified.*'x'"),
        ("y ~ x + g", "g", "categorical.*identified"),
        ("y ~ x + np.exp(z) + np.sin(z)", "z", "several columns"),
        ("y ~ x + inc", "incc", "did you mean 'inc'"),
    ],
)
def test_refusals(formula, normalize, message):
    with pytest.raises(DataError, match=message):
        make(formula, people(), normalize=normalize)


@pytest.mark.parametrize("formula", ["y ~ d + g", "y ~ g"])
def test_a_free_link_needs_a_continuous_covariate(formula):
    with pytest.raises(DataError, match=r"no continuous covariate.*identified"):
        fit(formula, people())


def test_negating_a_boolean_with_gaps():
    data = people().astype({"d": "boolean"})
    data.loc[0, "d"] = None
    np.testing.assert_array_equal(matrix(make("y ~ x + I(~d)", data))["I(~d)"], 1 - people().d[1:])


@pytest.mark.parametrize(
    "terms", ["+ C(Q('class'))", "| class", "+ hashed(Q('class'), levels=999)"]
)
def test_a_category_named_by_a_keyword(terms):
    table = make(f"y ~ x {terms}", people().rename(columns={"h": "class"}))
    assert [len(columns) for _, columns in table.encoding.layout.spans] == [3]
