"""Workbooks, Stata, SPSS and SAS files."""

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from torch_semiparam.data.files import ReadOptions, check_text_column, open_source
from torch_semiparam.errors import DataError


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this survey"])
    sheet = book.create_sheet("data")
    for row in [
        ["Wave 2"],
        [],
        [None, " y ", "x", "stray"],
        [None, 1, 1.234, 1],
        [],
        [None, 0, "NA", "oops"],
        [None, 1, " 2,5 ", 3],
        [None, "Source: us"],
    ]:
        sheet.append(row)
    other = book.create_sheet("other")
    other.append(["z"])
    other.append([5])
    book.save(tmp_path / "t.xlsx")
    return tmp_path / "t.xlsx"


def test_table_is_found_on_its_sheet(workbook):
    source = open_source(workbook)
    assert source.columns == ["y", "x", "stray"]
    expected = pd.DataFrame({"y": [1, 0, 1], "x": [1.234, np.nan, 2.5]})
    pd.testing.assert_frame_equal(source.read(["y", "x"]), expected)
    for note, part in zip(source.notes, ["sheet 'data'", "above", "below"], strict=True):
        assert part in note
    with pytest.raises(DataError, match="'oops'"):
        check_text_column("stray", source.read(["stray"])["stray"])


def test_sheet_by_name_or_position(workbook):
    for sheet in ("other", 3, "3"):
        assert open_source(workbook, ReadOptions(sheet=sheet)).columns == ["z"]
    with pytest.raises(DataError, match=r"no sheet 'x'.*'other'"):
        open_source(workbook, ReadOptions(sheet="x"))


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_value_labels(tmp_path, ending):
    frame = pd.DataFrame({"y": [2, 1, None], "age": [30, 99, 41], "twice": [1, 2, 2]})
    labels = {"y": {1: "no", 2: "always", 3: "unused"}, "age": {99: "top"}}
    labels["twice"] = {1: "same", 2: "same"}
    path = tmp_path / f"t.{ending}"
    getattr(pyreadstat, f"write_{ending}")(frame, path, variable_value_labels=labels)
    source = open_source(path)
    read = source.read(source.columns)
    assert read["y"].cat.categories.tolist() == ["no", "always"]
    assert read["y"].cat.codes.tolist() == [1, 0, -1]
    assert read["age"].tolist() == [30, 99, 41]
    assert "99 = 'top'" in source.notes[0]
    assert read["twice"].tolist() == ["same (1)", "same (2)", "same (2)"]


def test_declared_missing_values(tmp_path):
    spss, stata = tmp_path / "t.sav", tmp_path / "t.dta"
    pyreadstat.write_sav(pd.DataFrame({"x": [1.5, -9]}), spss, missing_ranges={"x": [-9]})
    pyreadstat.write_dta(pd.DataFrame({"x": [1.5, "a"]}), stata, missing_user_values={"x": ["a"]})
    for path in (spss, stata):
        np.testing.assert_array_equal(open_source(path).read(["x"])["x"], [1.5, np.nan])


def test_sas_transport(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"x": [1.5, 2, 3, 4]}), tmp_path / "t.xpt")
    assert open_source(tmp_path / "t.xpt").shard(1, 2).read(["x"])["x"].tolist() == [3, 4]


@pytest.mark.parametrize(
    ("name", "shape", "column", "levels"),
    [
        ("bank-additional-full.csv", (41188, 21), "y", {"no", "yes"}),
        ("hmr_trade.dta", (24649, 19), "expcode", {"ALGERIA"}),
        ("nhefs.dta", (1629, 67), "death", {0, 1}),
        ("titanic.dta", (2201, 4), "survived", {"no", "yes"}),
        ("auto8.dta", (74, 13), "foreign", {"Domestic", "Foreign"}),
        ("electric.sav", (240, 13), "VITAL10", {"ALIVE", "DEAD"}),
        ("datasets.xlsx", (32, 11), "am", {0, 1}),
        ("deaths.xlsx", (10, 6), "Has kids", {False, True}),
    ],
)
def test_real_files(data_dir, name, shape, column, levels):
    source = open_source(data_dir / "files" / name)
    frame = source.read(source.columns)
    assert frame.shape == shape
    assert levels <= set(frame[column].dropna())
    for name in frame:
        check_text_column(name, frame[name])


@pytest.mark.parametrize(
    ("write", "name", "style", "stored"),
    [
        (pyreadstat.write_sav, "t.sav", "MOYR8", 13_797_216_000.0),
        (pyreadstat.write_sav, "t.sav", "ADATE10", 13_797_216_000.0),
        (pyreadstat.write_xport, "t.xpt", "MONYY7.", 21_915.0),
        (pyreadstat.write_xport, "t.xpt", "YYMMDD10.", 21_915.0),
    ],
)
def test_dates_in_any_display_format(tmp_path, write, name, style, stored):
    write(pd.DataFrame({"day": [stored]}), tmp_path / name, variable_format={"day": style})
    assert open_source(tmp_path / name).read(["day"])["day"][0] == pd.Timestamp("2020-01-01")
