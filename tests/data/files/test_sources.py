import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from torch_semiparam.data.files import ReadOptions, check_text_column, open_source, parquet
from torch_semiparam.errors import DataError

FRAME = pd.DataFrame({"x": np.arange(10) / 4, "n": np.arange(10), "g": list("aaabbbcccc")})


def saved(write, name):
    def make(folder):
        write(folder / name)
        return folder / name

    return make


INPUTS = {
    "pandas": lambda _: FRAME,
    "dict": lambda _: FRAME.to_dict("list"),
    "arrow": lambda _: pa.table(FRAME),
    "polars": lambda _: pl.from_pandas(FRAME),
    "lazy": lambda _: pl.from_pandas(FRAME).lazy(),
    "list": lambda _: [FRAME[:1], pa.table(FRAME[1:])],
    "csv": saved(lambda p: FRAME.to_csv(p, index=False), "t.csv.gz"),
    "parquet": saved(lambda p: FRAME.to_parquet(p, row_group_size=4), "t.parquet"),
    "hive": saved(lambda p: FRAME.to_parquet(p, partition_cols=["g"]), "t"),
    "feather": saved(FRAME.to_feather, "t.feather"),
    "stata": saved(lambda p: FRAME.to_stata(p, write_index=False), "t.dta"),
    "excel": saved(lambda p: FRAME.to_excel(p, index=False), "t.xlsx"),
}


@pytest.mark.parametrize("kind", INPUTS)
def test_reading_chunks_and_shards_agree(tmp_path, kind):
    source = pickle.loads(pickle.dumps(open_source(INPUTS[kind](tmp_path))))
    assert source.columns == ["x", "n", "g"]
    assert not source.large
    names = ["g", "x"]
    pd.testing.assert_frame_equal(source.read(names), FRAME[names])
    for _ in range(2):
        chunks = list(source.chunks(names, 3))
        assert max(map(len, chunks)) == 3
        pd.testing.assert_frame_equal(pd.concat(chunks), FRAME[names])
    for size in (3, 10, 12):
        shards = [source.shard(rank, size).read(["n"])["n"].tolist() for rank in range(size)]
        assert [n for shard in shards for n in shard] == list(range(10))
        assert sum(map(bool, shards)) == min(size, 10)
    assert len(source.read([])) == 10
    with pytest.raises(DataError, match="no column 'gg'; did you mean 'g'"):
        source.read(["gg"])


def test_pandas_values_and_index_are_shared():
    frame = pd.DataFrame(np.ones((3, 4)), index=[7, 7, 2], columns=list("abcd"))
    read = open_source(frame).read(["d", "a", "b"])
    assert read.index.tolist() == [7, 7, 2]
    assert np.shares_memory(read["d"].to_numpy(), frame["d"].to_numpy())


def test_list_is_sharded_by_item():
    source = open_source([{"a": [i, i]} for i in range(3)])
    assert source.shard(0, 2).read(["a"])["a"].tolist() == [0, 0, 2, 2]


def test_list_refuses_a_column_that_changes_kind():
    with pytest.raises(DataError, match=r"numbers in .* but labels in"):
        list(open_source([{"a": [1]}, {"a": ["x"]}]).chunks(["a"]))


def test_parquet_files_share_one_type(tmp_path, monkeypatch):
    pq.write_table(pa.table({"a": [1, 2], "b": [True, False]}), tmp_path / "1.parquet")
    pq.write_table(pa.table({"a": [0.5, 2], "b": [True, None]}), tmp_path / "2.parquet")
    (tmp_path / "_SUCCESS").touch()
    monkeypatch.setattr(parquet, "LARGE_ROWS", 3)
    source = open_source(tmp_path)
    assert source.large
    assert open_source([tmp_path / "1.parquet", tmp_path / "2.parquet"]).large
    kinds = {tuple(map(str, chunk.dtypes)) for chunk in source.chunks(["a", "b"], 1)}
    assert kinds == {("float64", "boolean")}
    pq.write_table(pa.table({"a": ["x"]}), tmp_path / "3.parquet")
    for name, message in [("a", r"string in .*3.parquet"), ("b", r"3.parquet lacks")]:
        with pytest.raises(DataError, match=message):
            open_source(tmp_path).read([name])


def test_one_huge_row_group_streams_in_little_memory(tmp_path):
    table = pa.table({"x": np.random.default_rng(0).random(3_000_000)})
    pq.write_table(table, tmp_path / "t.parquet", row_group_size=len(table), compression=None)
    before = pa.total_allocated_bytes()
    chunks = open_source(tmp_path / "t.parquet").chunks(["x"], 65_536)
    assert max(pa.total_allocated_bytes() - before for _ in chunks) < table.nbytes / 3


@pytest.mark.parametrize("kind", ["parquet", "feather", "stata", "excel"])
def test_truncated_file(tmp_path, kind):
    path = INPUTS[kind](tmp_path)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(DataError, match="cut short"):
        open_source(path).read(["x"])


def test_other_inputs_are_refused(tmp_path):
    (tmp_path / "t.json").write_text("{}")
    for data, message in [
        (np.ones((2, 2)), "ndarray is not a table"),
        ([], "empty list"),
        ({"a": [1], "b": [1, 2]}, "same length"),
        (tmp_path, "no Parquet files"),
        (tmp_path / "t.json", "not a known format"),
        (tmp_path / "t.jsn", "does not exist; did you mean 't.json'"),
    ]:
        with pytest.raises(DataError, match=message):
            open_source(data)


@pytest.mark.parametrize(
    "option", [{"decimal": ";"}, {"encoding": "klingon"}, {"header_row": 0}, {"delimiter": "ab"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(DataError, match=next(iter(option))):
        ReadOptions(**option)


@pytest.mark.parametrize(
    ("name", "module"), [("t.sav", "pyreadstat"), ("t.xlsx", "python_calamine")]
)
def test_missing_reader_names_the_extra(tmp_path, monkeypatch, name, module):
    (tmp_path / name).write_text("never opened")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=r"torch_semiparam\[files\]"):
        open_source(tmp_path / name)


def test_torch_is_not_imported():
    code = "import sys, torch_semiparam.data.files; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1.5, None, "oops", 2], r"'v' is numeric but for 'oops' at row 2.*C\(v\)"),
        (["1,5", "2,5", "x"], "'x' at row 2"),
        (["1", "2"], "numbers stored as text"),
        (["12%", "7%"], "numbers stored as text"),
        (["refused"] * 50 + list(map(str, range(30))), "'refused' at row 0"),
    ],
)
def test_numbers_in_text_are_refused(values, message):
    with pytest.raises(DataError, match=message):
        check_text_column("v", pd.Series(values))


def test_real_labels_pass():
    for values in (["a", "b", "7"], ["18-24", "25-34"], ["2020-01-02"], [True, None], [None]):
        check_text_column("v", pd.Series(values))
    check_text_column("v", pd.Series(["1", "2"], dtype="category"))


@pytest.mark.parametrize(
    ("name", "write", "expected"),
    [
        ("t.csv", FRAME.to_csv, ["column_1"]),
        ("t.csv", FRAME.set_index([np.ones(10), FRAME.index]).to_csv, ["column_1", "column_2"]),
        ("t.csv", FRAME.reset_index(names="Unnamed: 0").to_csv, ["column_1", "Unnamed: 0"]),
        ("t.csv", FRAME.rename_axis("X").to_csv, ["X"]),
        ("t.csv", FRAME.rename_axis("PassengerId").to_csv, ["PassengerId"]),
        ("t.csv", FRAME.rename_axis("paid").to_csv, []),
        ("t.parquet", FRAME.assign(index=range(10)).to_parquet, ["index"]),
        ("t.xlsx", FRAME.to_excel, ["column_1"]),
        ("t.dta", FRAME.iloc[[7, 2, 5, 0]].to_stata, ["index"]),
        ("t.parquet", FRAME.to_parquet, []),
        ("t.parquet", FRAME.assign(x=[1, 2] * 5).to_parquet, []),
    ],
)
def test_row_labels(tmp_path, name, write, expected):
    write(tmp_path / name)
    assert open_source(tmp_path / name).row_labels() == expected


def test_unused_polars_column_of_a_type_that_arrow_lacks():
    source = open_source(pl.DataFrame({"y": [1, 0], "big": pl.Series([1, 2], dtype=pl.Int128)}))
    assert source.read(["y"])["y"].tolist() == [1, 0]


def test_folder_names_hold_dates_and_codes(tmp_path):
    frame = pd.DataFrame({"y": [1, 0], "day": ["2020-01-01", "2020-01-02"], "code": ["01", "001"]})
    frame.to_parquet(tmp_path / "t", partition_cols=["day", "code"])
    source = open_source(tmp_path / "t")
    source.expect_labels("code")
    assert source.read(["day"])["day"].dt.day.tolist() == [1, 2]
    assert source.read(["code"])["code"].tolist() == ["01", "001"]


@pytest.mark.parametrize("as_files", [False, True])
@pytest.mark.parametrize(
    ("orders", "expected", "ordered"),
    [
        ([["low", "high"], ["low", "mid", "high"]], ["low", "mid", "high"], True),
        ([["mid", "high"], ["low", "mid"]], ["low", "mid", "high"], True),
        ([["low", "high"], ["low", "high"]], ["low", "high"], True),
        ([["low", "high"], ["low", "mid"]], ["low", "high", "mid"], False),
        ([["low", "high"], ["high", "low"]], ["low", "high"], False),
    ],
)
def test_stacked_tables_keep_the_order_they_agree_on(orders, expected, ordered, as_files, tmp_path):
    parts = [pd.DataFrame({"k": pd.Categorical(own, own, ordered=True)}) for own in orders]
    if as_files:
        parts = [saved(own.to_parquet, f"{j}.parquet")(tmp_path) for j, own in enumerate(parts)]
    source = open_source(parts)
    whole, chunks = source.read(["k"]), list(source.chunks(["k"], 2))
    assert whole["k"].tolist() == pd.concat(chunks)["k"].tolist() == orders[0] + orders[1]
    for frame in (whole, *chunks, source.shard(1, 2).read(["k"])):
        assert (frame["k"].cat.categories.tolist(), frame["k"].cat.ordered) == (expected, ordered)


def test_stacked_ordered_numbers_keep_their_own_order():
    parts = [{"k": pd.Categorical(own, ordered=True)} for own in ([1, 3], [1, 2])]
    assert open_source(parts).read(["k"])["k"].dtype == pd.CategoricalDtype([1, 2, 3], True)
