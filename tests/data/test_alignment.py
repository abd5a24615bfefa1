"""Rows and columns are matched as users of pandas, Stata and SPSS expect."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

from tests.data.tables import everything, expanded, make, matrix, people
from torch_semiparam.data.arrays import prepare_arrays
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.errors import DataError


def stored(table):
    table.encoding.check_storable()
    return Encoding.from_dict(json.loads(json.dumps(table.encoding.to_dict())))


def design(encoding, data):
    return expanded(encoding.encode(data).x)


@pytest.mark.parametrize(
    "term", ["scale(z - m)", "np.where(z > m, m, z)", "I(np.multiply(z, m) + scale(m))", "z.sub(m)"]
)
@pytest.mark.parametrize("rows", ["sorted", "filtered", "repeated"])
def test_a_series_in_the_formula_goes_with_its_rows(term, rows):
    whole = people().assign(m=lambda t: t.groupby("firm").z.transform("mean"))
    data = {"sorted": whole.sort_values("w"), "filtered": whole[whole.w > 1.3][::-1]}.get(rows)
    data = whole.set_axis(whole.firm) if data is None else data
    expected = matrix(make(f"y ~ x + {term}", data.rename_axis(None)))
    for series in [data.m] + [whole.m] * (rows != "repeated"):
        table = make(f"y ~ x + {term}", data.drop(columns="m"), context={"m": series})
        np.testing.assert_allclose(matrix(table), expected)
        with pytest.raises(DataError, match="depends on other rows"):
            table.encoding.encode(data.reset_index(drop=True))
        assert len(table.report.warnings) == (rows == "sorted" and series.index.equals(whole.index))


def test_a_series_is_still_a_lookup_and_an_array_ties_the_model_to_its_rows():
    data = people().sample(frac=1, random_state=0)
    means = data.groupby("firm").z.mean()
    for term in ("I(z - firm.map(means))", "I(z - np.abs(means[firm]) * np.sign(means[firm]))"):
        table = make(f"y ~ x + {term}", data, context={"means": means})
        np.testing.assert_allclose(matrix(table).iloc[:, 1], data.z - data.firm.map(means))
        np.testing.assert_allclose(design(table.encoding, data[:9]), matrix(table)[:9])
    table = make("y ~ x + I(z - np.mean(2 * m))", data[:300], context={"m": data.w})
    np.testing.assert_allclose(matrix(table).iloc[:, 1], data.z[:300] - 2 * data.w.mean())
    table = make("y ~ x + I(z - m)", data, context={"m": data.w.to_numpy()})
    with pytest.raises(DataError, match="depends on other rows"):
        table.encoding.encode(data[::-1])


def test_series_beside_the_table_are_matched_by_label():
    whole = people()
    for data, warnings in [(whole.sort_values("z"), 2), (whole[whole.z > 0], 0)]:
        options = {"weights": whole.w, "cluster": whole.firm}
        arrays = prepare_arrays(data[["x", "z"]], data.y, **options)
        for table in (make("y ~ x + z", data, **options), arrays):
            np.testing.assert_array_equal(everything(table).weight, data.w)
            assert pd.factorize(data.firm)[0].tolist() == everything(table).cluster[:, 0].tolist()
            assert sum("matched by label" in text for text in table.report.warnings) == warnings
    rows = everything(prepare_arrays(whole[["x"]][::-1], whole.y))
    np.testing.assert_array_equal(rows.y, whole.y[::-1])
    renamed = make("y ~ x", whole.set_axis(whole.index + 1000), weights=whole.w)
    np.testing.assert_array_equal(everything(renamed).weight, whole.w)


def test_masked_cells_are_missing_and_sparse_columns_are_dense():
    data = people()
    x = np.ma.masked_greater(data[["x", "z"]].to_numpy(), 2)
    y, w = np.ma.array(data.y, mask=data.index == 3), np.ma.masked_greater(data.w.to_numpy(), 1.9)
    table = prepare_arrays(x, y, weights=w)
    kept = ~(x.mask.any(1) | y.mask | w.mask)
    np.testing.assert_array_equal(everything(table).x.dense, x.data[kept])
    assert table.encoding.encode(x).valid.tolist() == (~x.mask.any(1)).tolist()
    sparse = data.astype({"d": pd.SparseDtype(bool), "z": pd.SparseDtype(), "g": "Sparse[object]"})
    formula = "y ~ x + d + I(z**2) + g"
    pd.testing.assert_frame_equal(matrix(make(formula, sparse)), matrix(make(formula, data)))


def test_index_levels_serve_as_columns():
    data, formula = people(), "y ~ x + firm | h"
    panel = data.set_index(["firm", "h"])
    expected = make(formula, data, cluster=["firm", "h"])
    for cluster in (["firm", "h"], panel.index):
        table = make(formula, panel, cluster=cluster)
        pd.testing.assert_frame_equal(matrix(table), matrix(expected))
        assert table.report.clusters == expected.report.clusters
    np.testing.assert_array_equal(design(table.encoding, panel), matrix(expected))


def test_columns_may_have_labels_of_any_type():
    data = people()[["y", "x", "z", "w"]].set_axis(["y", 2020, ("a", 1), 0.5], axis=1)
    table = make("y ~ .", data, weights=0.5, normalize=("a", 1))
    assert table.encoding.names == ["('a', 1)", "2020"]
    np.testing.assert_array_equal(design(table.encoding, data), people()[["z", "x"]])
    for labels in ([2, 0], ["a", 1]):
        x = people()[["x", "z"]].set_axis(labels, axis=1)
        encoding = stored(prepare_arrays(x, people().y))
        np.testing.assert_array_equal(design(encoding, x[labels[::-1]]), x)
        np.testing.assert_array_equal(design(encoding, x.iloc[4]), x[4:5])


def test_one_row_in_any_form():
    data = people()
    encoding = make("y ~ x + scale(z) + g + C(h) + I(d + 1)", data).encoding
    row = data.iloc[5]
    for form in (row, row.to_dict(), [row.to_dict()], next(data[5:].itertuples()), [row]):
        np.testing.assert_array_equal(design(encoding, form), design(encoding, data[5:6]))
    for form in (data[:3].to_dict("records"), data[:3].to_records(), data[:3].to_dict("list")):
        np.testing.assert_array_equal(design(encoding, form), design(encoding, data[:3]))
    assert not encoding.encode({**row, "z": None}).valid.any()
    assert encoding.encode(row).index.tolist() == [5]


def test_an_order_of_categories_is_remembered():
    order = ["low", "medium", "high"]
    data = people().assign(risk=lambda t: pd.Categorical.from_codes(t.firm % 3, order, True))
    encoding = stored(make("y ~ x + I(risk >= 'medium')", data))
    assert encoding.variables["risk"].levels == order
    for risk in (order, pd.Categorical(order), pd.Categorical(order, order[::-1], True)):
        assert design(encoding, pd.DataFrame({"x": 0.0, "risk": risk}))[:, 1].tolist() == [0, 1, 1]
    with pytest.raises(DataError, match="'none', with no place in the order"):
        encoding.encode({"x": 0.0, "risk": "none"})


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    data = people().assign(educ=lambda t: 1 + t.firm % 4, age=lambda t: 20 + t.firm)
    ages = {age: str(age) for age in range(20, 69)} | {69: "69 or more"}
    labels = {"educ": dict(zip([1, 2, 3, 4], "dcba", strict=True)), "age": ages}
    path = tmp_path_factory.mktemp("labels") / "t.dta"
    data.to_stata(path, write_index=False, value_labels=labels)
    return data, path


@pytest.mark.parametrize(
    ("terms", "meant", "normalize"),
    [
        ("I((educ == 3) | (d == 1))", None, None),
        ("age + I(age**2) + I(age >= 40) + np.log(educ)", None, "age"),
        ("educ", None, "educ"),
        ("np.isin(educ, [1, 4]) + poly(age, 2)", None, None),
        ("educ + I(educ > 2):z", "C(educ) + I(educ > 2):z", None),
        ("I(educ == 'b') + I(educ)", "I(educ == 3) + educ", None),
        ("age + I(age == '69 or more')", "age + I(age == 69)", None),
        ("C(educ, Treatment(3))", None, None),
    ],
)
def test_value_labels_keep_their_codes(labelled, terms, meant, normalize):
    data, path = labelled
    expected = matrix(make(f"y ~ x + {meant or terms}", data, normalize=normalize))
    table = make(f"y ~ x + {terms}", path, normalize=normalize)
    np.testing.assert_allclose(matrix(table), expected)
    for new in (path, data, pd.read_stata(path)):
        np.testing.assert_allclose(design(stored(table), new), expected)


def test_a_fit_to_numbers_predicts_from_labels(labelled):
    data, path = labelled
    table = make("y ~ x + age + C(educ)", data)
    np.testing.assert_allclose(design(table.encoding, path), matrix(table))


@pytest.mark.parametrize(
    "term", ["C(day)", "day", "days(day)", "C(day.dt.month)", "I(day >= '2020-02-01')"]
)
def test_a_date_is_a_date_in_every_form(tmp_path, term):
    data = people().assign(
        day=lambda t: pd.Timestamp("2020-01-28") + pd.to_timedelta(t.firm % 7, "D")
    )
    forms = [data, data.astype({"day": "datetime64[s]"}), data.astype({"day": str})]
    forms += [data.assign(day=data.day.dt.date), tmp_path / "t.csv", tmp_path / "t.parquet"]
    data.to_csv(forms[-2], index=False, float_format="%.17g")
    forms[3].to_parquet(forms[-1])
    expected = matrix(make(f"y ~ x + {term}", data))
    for fitted in forms:
        table = make(f"y ~ x + {term}", fitted)
        assert ["holds dates" in text for text in table.report.warnings] == [True] * (term == "day")
        encoding = stored(table)
        for new in forms[1:5] if fitted is not data else forms:
            np.testing.assert_allclose(design(encoding, new), expected, atol=1e-12)
    if term == "days(day)":
        first = (data.day[0].date() - datetime.date(1970, 1, 1)).days
        assert expected.iloc[0, 1] == first


def test_a_files_text_stays_text_where_the_formula_matches_it(tmp_path):
    data = people().assign(
        price=lambda t: t.g.map({"a": "$5", "b": "$7", "c": "$9"}),
        day=lambda t: "2020-01-0" + (1 + t.firm % 5).astype(str),
        code=lambda t: t.h.map({4: "10.1", 7: "10.10", 30: "01", 100: "001"}),
    )
    data.to_csv(tmp_path / "t.csv", index=False)
    formula = "y ~ x + I(price == '$5') + I(day.isin(['2020-01-02'])) + C(code)"
    table, expected = make(formula, tmp_path / "t.csv"), make(formula, data.astype(object))
    np.testing.assert_allclose(matrix(table), matrix(expected))
    np.testing.assert_allclose(design(table.encoding, tmp_path / "t.csv"), matrix(expected))


@pytest.mark.parametrize("dtype", ["string", "string[pyarrow]", "large_string[pyarrow]", object])
def test_text_with_gaps_can_be_compared(dtype):
    data = people().assign(g=lambda t: t.g.mask(t.index % 9 == 0).astype(dtype))
    table, kept = make("y ~ x + np.where(g > 'a', z, d)", data), people()[data.g.notna()]
    np.testing.assert_array_equal(matrix(table).iloc[:, 1], kept.z.where(kept.g > "a", kept.d))
    assert not table.encoding.encode(data[:1]).valid.any()


def test_padded_headers_and_those_of_a_multiindex_are_found():
    data = people()[["y", "x", "z"]]
    expected = matrix(make("y ~ x + z", data))
    padded = make("y ~ x + z", data.rename(columns={"z": " z "}))
    labels = pd.MultiIndex.from_tuples([("y", ""), ("x", ""), ("z", "mean")])
    grouped = make("y ~ x + Q(('z', 'mean'))", data.set_axis(labels, axis=1))
    for table in (padded, grouped):
        np.testing.assert_array_equal(matrix(table), expected)
    assert "'z' is the column ' z '." in padded.report.notes
    record = data.to_records()[3]
    np.testing.assert_array_equal(padded.encoding.encode(record).x.dense, expected[3:4])


def test_a_series_made_from_a_column_does_not_pass_for_it():
    data = people().assign(exposure=lambda t: t.w)
    names = lambda t: (t.report.exposure, t.report.weights, *t.report.clusters)  # noqa: E731
    same = make("y ~ x", data, exposure=data.w, weights=data.inc, cluster=data.firm)
    assert names(same) == ("w", "inc", "firm")
    made = make("y ~ x", data, exposure=data.w / 12, weights=data.inc**2, cluster=data.firm // 2)
    assert not set(names(made)) & set(data.columns)
    for table, exposure in [(data, data.w.to_numpy() / 12), (data[["y", "x"]], data.w / 12)]:
        assert make("y ~ x", table, exposure=exposure).report.exposure not in {"w", *table}
