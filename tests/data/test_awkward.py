import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from tests.data.tables import everything, make, people
from torch_semiparam.data.report import Report
from torch_semiparam.errors import DataError


@pytest.mark.parametrize(
    ("no", "yes", "dtype", "positive", "event"),
    [
        (False, True, bool, None, "True"),
        (False, True, "boolean", None, "True"),
        (True, False, bool, False, "False"),
        ("no", "YES", "str", None, "YES"),
        ("False", " true", object, None, "true"),
        ("No", "Yes", "category", None, "Yes"),
        ("yes", "no", "str", "No", "no"),
        ("0", "1", "str", None, "1"),
        (0, 1, "Int8", None, "1"),
        (1, 2, float, None, "2"),
        (2, 1, "category", "1", "1"),
        (7, 3, int, 3, "3"),
        ("dead", "alive", "category", "alive", "alive"),
    ],
)
def test_spellings_of_a_binary_outcome(no, yes, dtype, positive, event):
    data = people()
    spelt = data.assign(y=data["y"].map({0: no, 1: yes}).astype(dtype))
    table = make("y ~ x", spelt, positive=positive)
    assert (table.report.kind, table.report.event) == ("binary", event)
    np.testing.assert_array_equal(everything(table).y, data["y"])


def test_mixed_case_is_one_label_and_unusable_rows_do_not_count():
    data = people(8).assign(y=["yes", "No", "YES", "no", "Yes", "NO", None, "maybe"])
    data.loc[7, "x"] = np.nan
    assert everything(make("y ~ x", data)).y.tolist() == [1, 0, 1, 0, 1, 0]


@pytest.mark.parametrize(
    ("outcome", "kind"),
    [("firm", "count"), ("I(firm - 3)", "continuous"), ("z", "continuous"), ("I(z>0)", "binary")],
)
def test_kinds_of_outcome(outcome, kind):
    assert make(f"{outcome} ~ x", people()).report.kind == kind


def test_one_mask_by_position():
    data = people().astype({"y": float, "firm": float}).set_axis([0, 1, 2] * 200)
    for row, name in enumerate(["y", "x", "g", "w", "firm", "z"]):
        data.iloc[[row, 20], data.columns.get_loc(name)] = None
    data.iloc[[0, 30, 31], data.columns.get_loc("w")] = 0.0
    kept = data.iloc[np.setdiff1d(range(600), [0, 1, 2, 3, 4, 20, 30, 31])]
    for weights, cluster in [("w", "firm"), (data["w"][::-1][::-1], [data["firm"].to_numpy()])]:
        table = make("y ~ x + g", data, weights=weights, cluster=cluster)
        rows = everything(table)
        assert table.report.dropped_rows == {"missing values": 6, "zero weight": 2}
        assert (table.report.rows_read, table.report.nobs) == (600, 592)
        ours = np.column_stack([rows.x.dense, rows.y, rows.weight])
        np.testing.assert_array_equal(ours, kept[["x", "y", "w"]])
        assert same_groups(rows.cluster[:, 0], kept["firm"])
    assert Report.from_dict(json.loads(json.dumps(table.report.to_dict()))) == table.report


def same_groups(numbers, labels):
    dense = numbers.max() + 1 == len(set(labels))
    return dense and (pd.factorize(numbers.numpy())[0] == pd.factorize(labels)[0]).all()


def test_two_ways_of_clusters_and_their_intersection():
    data = people()
    data.loc[data["firm"] == 3, "x"] = np.nan
    table = make("y ~ x", data, cluster=["firm", "g"])
    kept = data.dropna()
    ways = [kept["firm"], kept["g"], kept["firm"].astype(str) + kept["g"]]
    assert all(map(same_groups, everything(table).cluster.T, ways))
    assert table.report.clusters == {"firm": 49, "g": 3}
    assert [text[:23] for text in table.report.warnings] == ["'g' has only 3 clusters"]


def with_cell(name, value):
    return lambda data: data[name].astype(type(value)).mask(data.index == 17, value)


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ x", {"x": with_cell("x", np.inf)}, {}, r"'x' has 1 infinite value \(first at row 17"),
        ("y ~ np.log(inc)", {"inc": with_cell("inc", 0.0)}, {}, "infinite.*row 17.*np.log1p"),
        ("y ~ scale(np.log(inc))", {"inc": with_cell("inc", 0.0)}, {}, "1 infinite value"),
        ("y ~ x", {"y": with_cell("y", np.inf)}, {}, "'y' has 1 infinite"),
        ("y ~ x", {"y": 1}, {}, "'y' is constant"),
        ("y ~ x", {"y": "yes"}, {}, "'y' is constant"),
        ("y ~ x + z", {"z": np.nan}, {}, "no rows are left.*'z' is missing in 600"),
        ("y ~ x", {"y": lambda d: np.where(d.y, "b", "a")}, {}, "positive='a' or positive='b'"),
        ("y ~ x", {}, {"positive": "yes"}, "0 and 1, not 'yes'"),
        ("g ~ x", {}, {}, r"3 labels.*I\(g == 'c'\)"),
        ("h ~ x", {}, {"positive": 4}, "more than two values"),
        ("y ~ x + z", {"z": with_cell("z", "oops")}, {}, "'z' is numeric but for 'oops'"),
        ("y ~ x + I(h == 4)", {"h": with_cell("h", "oops")}, {}, "'h' is numeric but for"),
        ("y ~ x", {"y": with_cell("y", "oops")}, {}, "'y' is numeric but for 'oops'"),
        ("y ~ x + t", {"t": [[1]] * 600}, {}, "'t' holds lists"),
        ("y ~ x + t", {"t": pd.Timedelta(1)}, {}, "'t' holds timedelta.*days"),
        ("y ~ x", {"w": with_cell("w", -1.0)}, {"weights": "w"}, "1 negative value.*row 17"),
        ("y ~ x", {}, {"weights": np.ones(5)}, "5 values but the data has 600"),
        ("y ~ x", {}, {"weights": "ww"}, "did you mean 'w'"),
        ("y ~ x", {"firm": 1}, {"cluster": "firm"}, "only one cluster"),
        ("y ~ x", {}, {"cluster": ["firm", "g", "h"]}, "one or two columns"),
        ("y ~ x + C(z)", {}, {}, r"'C\(z\)' has 600 levels, one for each row"),
    ],
)
def test_refusals(formula, change, options, message):
    with pytest.raises(DataError, match=message):
        make(formula, people().assign(**change), **options)


def test_no_rows():
    with pytest.raises(DataError, match="no rows"):
        make("y ~ scale(x) + g", people()[:0])


def test_an_infinite_value_in_a_dropped_row_is_harmless():
    data = people()
    data.loc[0, ["x", "z"]] = [np.inf, np.nan]
    assert make("y ~ x + z", data).report.nobs == 599


def test_few_distinct_values_suggests_a_better_column():
    (warning,) = make("y ~ h + x", people(), normalize="h").report.warnings
    assert "'h' has only 4 distinct values" in warning
    assert "normalise 'x'" in warning


def test_few_distinct_values_is_said_of_the_column_that_is_chosen():
    table = make("y ~ x + h", people())
    table.put_first(1)
    assert not table.report.warnings
    assert "'h' has only 4 distinct values" in table.report.notes[0]


@pytest.mark.parametrize(("formula", "normalize"), [("y ~ d", None), ("y ~ x + d", "d")])
def test_a_third_value_outside_the_sample_is_not_missed(formula, normalize):
    data = people(100_000)
    data.loc[54_321, "d"] = 2
    assert make(formula, data, normalize=normalize).distinct[0] == 3


@pytest.mark.parametrize("ending", ["dta", "sav"])
@pytest.mark.parametrize(
    ("labels", "positive", "event"),
    [
        ({0: "Stayed", 1: "Left"}, None, "Left"),
        ({1: "Alive", 2: "Dead"}, None, "Dead"),
        ({1: "Yes", 2: "No"}, None, "Yes"),
        ({1: "Alive", 2: "Dead"}, "alive", "Alive"),
        ({3: "Alive", 7: "Dead"}, "3", "Alive"),
        ({3: "Alive", 7: "Dead"}, None, None),
    ],
)
def test_a_labelled_outcome_follows_its_codes(tmp_path, ending, labels, positive, event):
    data, path = people()[["y", "x"]], tmp_path / f"t.{ending}"
    data["y"] = np.array(list(labels))[data["y"]]
    getattr(pyreadstat, f"write_{ending}")(data, path, variable_value_labels={"y": labels})
    if event is None:
        with pytest.raises(DataError, match="positive='Alive' or positive='Dead'"):
            make("y ~ x", path)
        return
    for source, copies in [(path, 1), ([path, path], 2)]:
        table = make("y ~ x", source, positive=positive)
        assert table.report.event == event
        assert everything(table).y.tolist() == (data["y"].map(labels) == event).tolist() * copies


def test_the_rows_of_a_file_count_from_one(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("y,x\n0,1.5\n1,oops\n1,2.5\n0,7\n")
    with pytest.raises(DataError, match="'oops' at data row 2;"):
        make("y ~ x", path)
    with pytest.raises(DataError, match="'oops' at data row 2;"):
        make("y ~ x", people()).encoding.encode(path)


def test_an_accent_stored_two_ways_is_one_level(tmp_path):
    data, path = people(), tmp_path / "t.csv"
    data["re\u0301gion"] = data["h"].map({30: "Nord", 4: "S\u00fcd", 100: "Su\u0308d"})
    data.to_csv(path, index=False)
    table = make("y ~ x + r\u00e9gion", path)
    assert table.encoding.names == ["x", "r\u00e9gion[T.S\u00fcd]"]
    assert table.report.nobs == (data["h"] != 7).sum()


@pytest.mark.parametrize("others", [[], ["a"], ["a", "b"]])
@pytest.mark.parametrize("exposure", [None, "w"])
def test_messages_quote_only_the_start_of_a_long_label(others, exposure):
    data = people().assign(y=np.resize(["w" * 5000, *others], 600))
    with pytest.raises(DataError) as refusal:
        make("y ~ x", data, exposure=exposure)
    assert len(str(refusal.value)) < 500
    (warning,) = make("z ~ x + g", data.assign(g="w" * 5000)).report.warnings
    assert len(warning) < 200
