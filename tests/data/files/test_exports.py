"""Statistical agencies' exports: marks for missing values, totals, notes and further tables."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import torch_semiparam as tsp
from tests.data.tables import make, matrix
from torch_semiparam import DataError, ReadOptions
from torch_semiparam.cli import main
from torch_semiparam.cli.parsing import parser_of
from torch_semiparam.data.files import open_source, text

ROWS = 60
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"region": np.repeat(["North", "South", "West"], ROWS // 3)})
TABLE = TABLE.assign(x=RNG.normal(size=ROWS).round(3), deaths=RNG.integers(10, 18, ROWS))
TABLE["y"] = (TABLE.x + 0.3 * TABLE.deaths + RNG.normal(size=ROWS)).round(3)
LINES = TABLE.to_csv(index=False).splitlines()


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, tmp_path):
    def save(lines):
        path = tmp_path / f"export.{request.param}"
        if request.param == "csv":
            path.write_text("\n".join(lines) + "\n")
            return path
        book = pytest.importorskip("openpyxl").Workbook()
        for row in csv.reader(io.StringIO("\n".join(lines))):
            book.active.append([float(c) if c.lstrip("-")[:1].isdigit() else c for c in row])
        book.save(path)
        return path

    return save


def design(path, **read):
    return make("y ~ x + deaths", path, read=ReadOptions(**read))


def assert_rows(table, expected):
    np.testing.assert_array_equal(matrix(table), expected[["x", "deaths"]])


@pytest.mark.parametrize("mark", [": ", "***", "(D)", "-99"])
def test_the_users_own_mark_is_missing(saved, mark):
    hidden = TABLE.index % 7 == 0
    marked = TABLE.assign(deaths=TABLE.deaths.astype(str).mask(hidden, mark))
    path = saved(marked.to_csv(index=False).splitlines())
    assert_rows(design(path, missing=mark), TABLE[~hidden])
    if mark != "-99":
        with pytest.raises(DataError) as error:
            design(path)
        assert f"ReadOptions(missing={mark.strip()!r})" in str(error.value)


def test_a_column_that_is_mostly_a_mark_brings_a_warning(saved):
    hidden = TABLE.index % 5 < 3
    marked = TABLE.assign(deaths=TABLE.deaths.astype(str).mask(hidden, "Suppressed"))
    path = saved(marked.to_csv(index=False).splitlines())
    assert "missing='Suppressed'" in design(path).report.warnings[0]
    assert_rows(design(path, missing=["Suppressed"]), TABLE[~hidden])
    assert not make("y ~ x + C(deaths)", path).report.warnings


@pytest.mark.parametrize(
    ("labels", "advised"),
    [(["Total", "Total"], "Total"), (["North Total", "South Total"], "* Total")],
)
def test_totals_bring_a_warning_whose_advice_removes_them(saved, labels, advised):
    first, second = (f"{label},1.5,280,90" for label in labels)
    path = saved([*LINES[:21], first, *LINES[21:41], second, *LINES[41:]])
    assert f"skip={advised!r}" in design(path).report.warnings[0]
    table = design(path, skip=advised)
    assert_rows(table, TABLE)
    assert not table.report.warnings and "skipped 2 rows" in table.report.notes[0]
    kept = design(path, skip=[]).report
    assert kept.nobs == ROWS + 2 and not kept.warnings


def test_a_label_of_all_rows_is_no_total(saved):
    path = saved(TABLE.assign(measure="Total population").to_csv(index=False).splitlines())
    assert not design(path).report.warnings


@pytest.mark.parametrize("rule", ['"---"', "-----------", "=====", "***"])
def test_notes_under_a_rule_are_skipped(saved, rule):
    assert_rows(design(saved([*LINES, rule, '"Source: invented"', rule, "Made up"])), TABLE)


@pytest.mark.parametrize("header", [LINES[0], "area,a,b,c"])
def test_a_second_table_is_refused_until_the_first_is_ended(saved, header, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100)
    path = saved(["Monthly figures", *LINES, ",,,", "Yearly figures,,,", header, *LINES[1:9]])
    with pytest.raises(DataError, match="last_row"):
        design(path)
    assert_rows(design(path, last_row=ROWS + 2), TABLE)
    assert len(open_source(path, ReadOptions(header_row=ROWS + 5)).read(header[-1])) == 8


def test_skipped_rows_are_the_same_in_chunks_and_shards(tmp_path):
    (path := tmp_path / "a.csv").write_text("\n".join(LINES))
    source = open_source(path, ReadOptions(skip="S*h", missing="12"))
    chunks = [c for rank in range(2) for c in source.shard(rank, 2).chunks(["deaths"], 7)]
    expected = TABLE.deaths[TABLE.region != "South"]
    np.testing.assert_array_equal(
        pd.concat(chunks).deaths.astype(float), expected.mask(expected == 12)
    )


def test_options_that_edit_rows_are_refused_where_they_would_do_nothing():
    with pytest.raises(DataError, match="missing is for text files"):
        design(TABLE, missing=[-99])


def test_the_command_line_takes_the_options(tmp_path, capsys):
    lines = [*LINES[:9], "West,:,12,1", "West,1,***,1", "Total,1,900,9", *LINES[9:], "a,b", "1,2"]
    (path := tmp_path / "a.csv").write_text("\n".join(lines))
    flags = ["--formula", "y ~ x + deaths", "--method", "ols", "--out", str(tmp_path / "run")]
    flags += ["--read.skip", "Total", "--read.last_row", str(ROWS + 4), "--effects"]
    for marks in (
        ["--read.missing", '[":", "***"]'],
    ) * 2:  # The second run finds the first's folder.
        assert main(["fit", str(path), *flags, *marks]) == 0
    assert tsp.load(tmp_path / "run" / "model.tsp").nobs == ROWS
    for mark in (":", "***", "-99", "no", "(D)", "* Total"):
        assert (
            parser_of("predict").parse_args(["m", "f", f"--read.missing={mark}"]).read.missing
            == mark
        )
