import bz2
import csv
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from torch_semiparam.data.files import check_text_column, delimited, open_source, text
from torch_semiparam.errors import DataError

CLEAN = "y,income,city\n1,1234.5,Zürich\n0,,Bonn\n1,-0.25,Bonn\n0,17,Köln\n"
EXPECTED = pd.DataFrame(
    {
        "y": [1, 0, 1, 0],
        "income": [1234.5, np.nan, -0.25, 17],
        "city": ["Zürich", "Bonn", "Bonn", "Köln"],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
IMPORT_IDS = ",".join(f'"{{""ImportId"":""QID{i}""}}"' for i in range(3))
SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "true minus": CLEAN.replace("-", "−"),
    "trailing minus": CLEAN.replace("-0.25", "0.25-"),
    "brackets": CLEAN.replace("-0.25", "(0.25)"),
    "units": CLEAN.replace("city\n", "city\nflag,EUR,\n"),
    "qualtrics": CLEAN.replace("city\n", f'city\nVoted?,"Income,\nin EUR",City\n{IMPORT_IDS}\n'),
    "questions": CLEAN.replace("city\n", "city\nVoted?,Your income,Your city\n"),
    "dollars": CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.25", "-$0.25"),
    "euros": GERMAN.replace("1234,5", "1.234,50\xa0€").replace("-0,25", "-0,25 €"),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "blank rows": CLEAN.replace("Bonn\n", "Bonn\n\n,,\n  \n"),
    "title": "Survey, wave 2\nYear:,2020\n\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "comment": "# made by us, for you, today\n" + CLEAN,
    "notes": CLEAN + "\nSource: us\nprovisional,,\n",
    "total": CLEAN + "Total,1251.25,\n",
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "space before quote": CLEAN.replace(",Bonn", ', "Bonn"'),
    "trailing delimiter": CLEAN.replace("\n", ",\n").replace("city,", "city"),
    **{word: CLEAN.replace(",,", f",{word},") for word in ["NA", "nan", ".", "#N/A", "None", "-"]},
}


@pytest.mark.parametrize("block", [7, 1 << 20])
@pytest.mark.parametrize("variant", SAME)
def test_every_spelling_gives_the_clean_table(source, monkeypatch, variant, block):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    table = source(SAME[variant])
    pd.testing.assert_frame_equal(table.read(table.columns), EXPECTED)


@pytest.mark.parametrize(
    ("variant", "note"),
    [("cp1252", "Windows-1252"), ("title", "2 rows above"), ("notes", "2 rows below")],
)
def test_decisions_are_noted(source, variant, note):
    assert note in source(SAME[variant]).notes[0]
    assert source(CLEAN).notes == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n5,6\n", "no column names"),
        ("a,a\n1,2\n", "2 columns named 'a'"),
        ("a,b,c\n1,2,3\n\n4,5\n7,8,9\n", "line 4 .* 2 cells"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4 .* 2 cells"),
        ("a,b\n1,2,5\n2,3,5\n", "line 2 .* 3 cells"),
        ('a,b\n1,x\n2,"y\n3,z\n4,w\n', "line 3 .* quote"),
        ("a,b\n1,Москва\n".encode("cp1251"), "encoding"),
        ("a,b\n1,Köln\n".encode() + "2,Köln\n".encode("cp1252"), "encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (CLEAN.encode() + b"\0\0\0", "zero bytes"),
    ],
)
def test_bad_files_name_the_cause(source, content, message):
    with pytest.raises(DataError, match=message):
        source(content).read(["a", "b"])


def test_ambiguous_mark_stops_only_its_column(source):
    content = "a;b\n1;1.234\n2;12.500\n"
    assert source(content).read(["a"])["a"].tolist() == [1, 2]
    with pytest.raises(DataError, match=r"'b' .* '1.234'.*--read.decimal"):
        source(content).read(["b"])
    assert source(content, decimal=".").read(["b"])["b"].tolist() == [1.234, 12.5]
    assert source(content, thousands=".").read(["b"])["b"].tolist() == [1234, 12500]


def test_other_columns_settle_the_mark(source):
    table = source("a;b\n0,5;1.234\n2;12.500\n")
    assert table.read(["b"])["b"].tolist() == [1234, 12500]
    assert "thousands" in table.notes[0]
    assert source("a,b\n1,1.234\n2,12.500\n").read(["b"])["b"].tolist() == [1.234, 12.5]


def test_options_override_detection(source):
    table = source(
        "p:q\nимя:b\nМосква:2\n".encode("cp1251"), encoding="cp1251", delimiter=":", header_row=2
    )
    assert table.read(["имя", "b"]).to_numpy().tolist() == [["Москва", 2]]


@pytest.mark.parametrize(
    ("labels", "kept"),
    [("ZA NA DE", True), ("red NA blue", False), ("mild None bad", True), ("yes None no", False)],
)
def test_missing_or_label(source, labels, kept):
    table = source("a,b\n" + "".join(f"1,{label}\n" for label in labels.split()))
    assert table.read(["b"])["b"].notna().tolist() == [True, kept, True]
    assert ("kept as a label" if kept else "read as missing") in table.notes[0]


def test_stray_word_is_left_for_the_check(source):
    values = source("a,b\n1,None\n2,0.5\n3,refused\n4,7\n").read(["b"])["b"]
    with pytest.raises(DataError, match="'refused' at row 2"):
        check_text_column("b", values)


def test_long_identifiers_stay_distinct(source):
    rows = "".join(f"{2**60 + i},{10**22 + i}\n" for i in range(3))
    assert source(f"a,b\n{rows},1\n").read(["a", "b"]).nunique().tolist() == [3, 4]


def test_no_break_space_makes_no_new_label(source):
    assert source("a,b\n1,New York\n2,New\xa0York\n").read(["b"])["b"].nunique() == 1


def test_sparse_last_row_is_not_a_note(source):
    assert len(source("a,b,c\nno,1,2\nyes,3,4\nno,,\n").read(["a"])) == 3


def test_single_column_with_decimal_commas(source):
    assert source("x\n1,5\n2,25\n").read(["x"])["x"].tolist() == [1.5, 2.25]


def test_row_names_from_r(source):
    assert source('"a" "b"\n"1" 5 0.5\n"2" 6 1.5\n').read(["a"])["a"].tolist() == [5, 6]


def test_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.csv.zip", "w") as archive:
        archive.writestr("t.csv", CLEAN)
    assert open_source(tmp_path / "t.csv.zip").read(list(EXPECTED)).equals(EXPECTED)


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_streaming_equals_loading_and_floats_are_exact(source, monkeypatch, style):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=300) * 10.0 ** rng.integers(-30, 30, 300),
            "late_gap": pd.array([*range(299), None], dtype="Int64"),
            "late_word": [*map(str, range(299)), "many"],
            "flag": pd.array([True] * 299 + [None], dtype="boolean"),
            "text": rng.choice(["two\nlines", 'a "quote"', "a,b;c"], 300),
        }
    )
    content, names = frame.to_csv(index=False, **style), list(frame)
    pd.testing.assert_frame_equal(source(content).read(names), frame, check_exact=True)

    monkeypatch.setattr(text, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(delimited, "LARGE_BYTES", 1000)
    table = source(content)
    assert table.large
    chunks = [chunk for rank in range(3) for chunk in table.shard(rank, 3).chunks(names, 64)]
    assert all(chunk.dtypes.equals(frame.dtypes) for chunk in chunks)
    pd.testing.assert_frame_equal(pd.concat(chunks), frame, check_exact=True)


@pytest.mark.parametrize("header_row", [None, 1])
def test_qualtrics_export_with_only_words(source, header_row):
    content = f"Q1,Q2,Q3\nWho?,Why?,How?\n{IMPORT_IDS}\nyes,a,b\nno,c,d\n"
    table = source(content, header_row=header_row)
    assert table.read(["Q1"])["Q1"].tolist() == ["yes", "no"]
    assert "skipped 2 rows" in table.notes[0]


@pytest.mark.parametrize("seed", range(20))
def test_any_text_that_pandas_writes_is_read_back(source, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    pieces = ["\n", "\n\n", ",", ", ", ";", "\t", '"', '""', "word", "1", "2,3", "\n4,5,6\n"]
    frame = pd.DataFrame({"y": rng.integers(0, 2, 60), "x": rng.normal(size=60)})
    words = ["a" + "".join(rng.choice(pieces, rng.integers(0, 6))) + "z" for _ in range(60)]
    frame.insert(seed % 3, "comment", words)
    monkeypatch.setattr(text, "BLOCK_BYTES", [11, 200, 1 << 20][seed % 7 % 3])
    table = source(frame.to_csv(index=False, sep=",;\t,"[seed % 4]))
    pd.testing.assert_frame_equal(table.read(list(frame)), frame)


def test_cell_of_thousands_of_lines_beside_a_stray_quote(source, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1000)
    long = "line\n" * 3000 + "end"
    table = source(f'a,b\n1,5" disk\n2,"{long}"\n3,x\n')
    assert table.read(["b"])["b"].tolist() == ['5" disk', long, "x"]


def test_ditto_marks_that_swallow_a_row_are_noted(source):
    table = source('a,b\n1,x\n2,"\n3,"\n4,w\n')
    table.read(["a"])
    assert "look like rows" in table.notes[0]


FLAWS = {
    "other script": ("Москва".encode("cp1251"), "encoding"),
    "zero byte": (b"x\0\0", "zero bytes"),
    "open quote": (b'"so he said', "quote"),
    "open date order": (b"01/02/2024", "day_first"),
    "open decimal mark": (b'"1,234"', "decimal"),
    "escaped quotes": (rb'"he said \"well, no\""', None),
    "long cell": (b'"' + b"x,\n" * 100_000 + b'"', None),
}


@pytest.mark.parametrize("block", [64, 1 << 20])
@pytest.mark.parametrize("row", [0, 3, 5])
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_stops_only_its_own_column(source, monkeypatch, flaw, row, block):
    cell, message = FLAWS[flaw]
    monkeypatch.setattr(text, "BLOCK_BYTES", max(block, len(cell) // 4))
    rows = [b"%d,%s,%d\n" % (i, cell if i == row else b"", 2 * i) for i in range(6)]
    table = source(b"a,b,c\n" + b"".join(rows))
    assert table.read(["a", "c"]).to_numpy().tolist() == [[i, 2 * i] for i in range(6)]
    assert table.shard(1, 2).read(["a"])["a"].tolist() == [3, 4, 5]
    if message:
        with pytest.raises(DataError, match=message):
            table.read(["b"])
    assert csv.field_size_limit() == 131_072


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(("before", "line"), [(b"", 1), (b"a,b\n1,2\n", 3)])
def test_endless_line_is_refused_at_its_start(source, monkeypatch, pack, before, line):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100)
    monkeypatch.setattr(text, "LONGEST_LINE", 1000)
    # The zeros would be refused first, if the line were read to its end.
    with pytest.raises(DataError, match=f"line {line} .* longer than"):
        source(pack(before + b"1.5," * 1000 + b"\0" * 300))


@pytest.mark.parametrize(
    "content",
    ["a,b\n1,{0}\n", "a,b\n1,2\n2,3\n3,x{0}\n", "a,{0}x\n", "{0},2\n3,4\n", "a,b\n1,2\n1,2,{0}\n"],
)
def test_messages_quote_only_the_start_of_a_cell(source, content):
    with pytest.raises(DataError) as caught:
        check_text_column("b", source(content.format("1" * 5000)).read(["b"])["b"])
    assert len(str(caught.value)) < 600


def test_row_of_questions_above_dates_and_one_number(source):
    table = source("Start,Q1\nStart Date,Age?\n2020-01-01 10:00,31\n2020-01-02 10:00,32\n")
    assert table.read(["Q1"])["Q1"].tolist() == [31, 32]


def test_lines_of_prose_are_not_taken_for_rows(source):
    table = source('t,y\n"a, b\nc",1\n"d\ne",0\n')
    assert table.read(["y"])["y"].tolist() == [1, 0]
    assert not table.notes
