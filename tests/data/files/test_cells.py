"""Dates, amounts and codes, in text files and in the text cells of workbooks."""

import csv

import numpy as np
import pandas as pd
import pytest

from torch_semiparam.data.files import ReadOptions, check_text_column, open_source, text
from torch_semiparam.errors import DataError

MOMENTS = pd.Series(pd.date_range("1999-12-25 00:00:01", periods=40, freq="1237min", unit="us"))
CODES = ["10.1", "10.10", "01", "001"]


@pytest.fixture(params=["csv", "pieces", "xlsx"])
def column(request, tmp_path, monkeypatch):
    """Opens a file whose column v holds these cells."""

    def write(cells, name="t", quoting=csv.QUOTE_MINIMAL, **options):
        frame = pd.DataFrame({"n": range(len(cells)), "v": pd.Series(cells, dtype=object)})
        if request.param == "xlsx":
            frame.to_excel(path := tmp_path / f"{name}.xlsx", index=False)
        else:
            frame.to_csv(path := tmp_path / f"{name}.csv", index=False, quoting=quoting)
        return open_source(path, ReadOptions(**options))

    if request.param == "pieces":
        monkeypatch.setattr(text, "BLOCK_BYTES", 100)
    return write


def values(source):
    loaded = source.read(["v"])["v"]
    pd.testing.assert_series_equal(pd.concat(source.chunks(["v"], 3))["v"], loaded)
    return loaded


@pytest.mark.parametrize(
    "style",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%m-%d-%Y", "%d%b%Y"),
        *("%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%A, %B %d, %Y", "%Y年%m月%d日"),
        *("%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d%b%Y:%H:%M:%S", "%d.%m.%Y %H:%M:%S"),
    ],
)
def test_dates_in_every_style(column, style):
    expected = (MOMENTS if "%S" in style else MOMENTS.dt.normalize()).tolist()
    found = values(column([*MOMENTS.dt.strftime(style), "NA"]))
    assert found[:-1].tolist() == expected
    assert found.isna().sum() == 1


def test_zones_are_converted_to_utc(column):
    cells = ["2024-03-01T12:00:00Z", "2024-03-01 17:30:00+05:30", "2024-03-01 08:30:00-0330"]
    assert set(values(column(cells))) == {pd.Timestamp("2024-03-01 12:00", tz="UTC")}


def test_open_order_of_day_and_month_is_never_guessed_silently(column):
    cells = ["01/02/2024", "03/04/2024"]
    with pytest.raises(DataError, match=r"'01/02/2024'.*--read.day_first true"):
        values(column(cells))
    assert values(column(cells, day_first=True)).dt.month.tolist() == [2, 4]
    assert values(column(cells, day_first=False)).dt.month.tolist() == [1, 3]
    groups = column(cells)
    groups.expect_labels("v")
    assert values(groups).tolist() == cells
    quarters = column([f"{month}/1/2024" for month in (1, 4, 7, 10)])
    assert values(quarters).dt.month.tolist() == [1, 4, 7, 10]
    assert "first of a month" in quarters.notes[0]


@pytest.mark.parametrize("stray", ["unknown", "2024-02-30", "0000-00-00"])
def test_a_stray_among_dates_is_noted(column, stray):
    source = column([*MOMENTS.dt.strftime("%Y-%m-%d"), stray])
    assert values(source).iloc[-1] == stray
    assert f"dates but also {stray!r}" in source.notes[0]


@pytest.mark.parametrize(
    "cells", [["10.11.12", "1.2.13"], ["18-24", "25-34"], ["2020-01", "2020-02"], ["May", "June"]]
)
def test_labels_that_are_no_dates(column, cells):
    source = column(cells)
    assert values(source).tolist() == cells
    assert not source.notes


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (
            ["$4,612.00", "-$3.50", "$-1", "($20.25)", "$ (7)", "$ -"],
            [4612, -3.5, -1, -20.25, -7, 0],
        ),
        (["$4,612", "$950", "12"], [4612, 950, 12]),
        (["1.234,50 €", "-3,10 €", "NA"], [1234.5, -3.1, np.nan]),
        (["CHF 1'250.50", "CHF 3.00"], [1250.5, 3]),
        (["-3.9%", "+12%", "0", "(0.7%)", "5 %"], [-0.039, 0.12, 0, -0.007, 0.05]),
        (["3,9 %", "−1,25 %"], [0.039, -0.0125]),
    ],
)
def test_amounts(column, cells, expected):
    source = column(cells)
    np.testing.assert_array_equal(values(source), expected)
    assert "amounts in" in source.notes[-1] or "5% is 0.05" in source.notes[-1]


@pytest.mark.parametrize("cells", [["$5", "€6"], ["5%", "3"], ["$5", "$6", "free"]])
def test_amounts_on_no_single_scale_are_refused(column, cells):
    with pytest.raises(DataError, match="'v'"):
        check_text_column("v", values(column(cells)))


def test_quoted_codes_stay_apart(column):
    source = column(CODES, quoting=csv.QUOTE_NONNUMERIC)
    assert values(source).tolist() == CODES
    assert "stay apart" in source.notes[0]
    assert values(column(["1.5", "2"], quoting=csv.QUOTE_NONNUMERIC)).tolist() == [1.5, 2]


@pytest.mark.parametrize("quoting", [csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
def test_the_formula_says_whether_numbers_are_codes(source, quoting):
    content = pd.DataFrame({"n": 1, "v": CODES}).to_csv(index=False, quoting=quoting)
    assert values(numbers := source(content)).tolist() == [10.1, 10.1, 1, 1]
    assert any("read as one number" in n for n in numbers.notes) == (quoting == csv.QUOTE_ALL)
    table = source(content)
    table.expect_labels("v")
    assert values(table).tolist() == CODES


def test_padding_by_programs_makes_no_new_code(source):
    table = source("n,v\n1,1\n2,1.0\n3,-0.0\n4,0\n")
    table.expect_labels("v")
    assert values(table).tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("cells", "known", "expected"),
    [
        (["10.10", "01"], CODES, ["10.10", "01"]),
        ([10.1, "10.10"], CODES, ["10.1", "10.10"]),
        (CODES, [1.0, 10.1], [10.1, 10.1, 1, 1]),
        (["31/01/2024"], ["31/01/2024", "01/02/2024"], ["31/01/2024"]),
        (["31/01/2024"], ["2024-01-31 00:00:00"], [pd.Timestamp("2024-01-31")]),
        (["$5"], ["$5", "$10"], ["$5"]),
        (["NA"], ["NA", "ZA"], ["NA"]),
    ],
)
def test_new_rows_are_read_as_the_model_knows_them(column, cells, known, expected):
    source = column(cells)
    source.expect_labels("v", known)
    assert values(source).tolist() == expected


def test_text_on_request(column):
    source = column(["2024-01-31"])
    source.expect_text("v")
    assert values(source).tolist() == ["2024-01-31"]


def test_codes_stay_apart_across_files(column):
    source = open_source([column(["10.1", "7"], "first"), column(["10.10"], "second")])
    source.expect_labels("v")
    assert source.shard(1, 2).read(["v"])["v"].tolist() == ["10.10"]
    assert values(source).tolist() == ["10.1", "7", "10.10"]


@pytest.mark.parametrize("pair", [["St. John's", "St. John’s"], ["Male", "male"]])
def test_lookalike_labels_are_noted(column, pair):
    source = column(pair)
    assert values(source).tolist() == pair
    assert "are different labels" in source.notes[0]


def test_digits_of_full_width(column):
    assert (
        values(column(["1.5", "４１８８．６", "－２", "7"] * 9)).tolist()
        == [1.5, 4188.6, -2, 7] * 9
    )
