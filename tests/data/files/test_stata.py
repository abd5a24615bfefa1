import datetime
import sys

import pandas as pd
import pyreadstat
import pytest

from torch_semiparam.data.files import ReadOptions, open_source, statistical
from torch_semiparam.errors import DataError


@pytest.fixture(params=[114, 117])
def old_file(request, tmp_path):
    """Opens a file from before Stata 14 with these bytes as a text and as a value label."""

    def write(raw, **options):
        path, stand_in = tmp_path / "t.dta", "Q" * len(raw)
        frame = pd.DataFrame({"x": [1.5], "text": [stand_in], "coded": [3]})
        labels = {"coded": {3: stand_in}}
        frame.to_stata(path, write_index=False, version=request.param, value_labels=labels)
        path.write_bytes(path.read_bytes().replace(stand_in.encode(), raw))
        return open_source(path, ReadOptions(**options))

    return write


@pytest.mark.parametrize(
    ("raw", "word", "options"),
    [
        *((word.encode(), word, {}) for word in ["München", "Łódź", "東京都港区", "voilà"]),
        ("Łódź".encode()[:-1], "Łód", {}),
        ("Besançon’s".encode("cp1252"), "Besançon’s", {}),
        ("Москва".encode("cp1251"), "Москва", {"encoding": "cp1251"}),
    ],
)
def test_text_in_old_files(old_file, raw, word, options):
    source = old_file(raw, **options)
    assert source.read(["text", "coded"]).iloc[0].tolist() == [word, word]
    assert source.codes("coded") == {word: 3}
    assert bool(source.notes) == word.startswith("B")


def test_unknown_code_page_stops_only_its_columns(old_file):
    source = old_file("Москва".encode("cp1251"))
    assert source.read(["x"])["x"].tolist() == [1.5]
    for name in ("text", "coded"):
        with pytest.raises(DataError, match=f"'{name}'.*encoding="):
            source.read([name])


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_every_type_is_read_with_no_extra(tmp_path, monkeypatch, version):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    monkeypatch.setattr(statistical, "_CHUNK_CELLS", 12)
    frame = pd.DataFrame(
        {
            "count": pd.array([1, 2, None], dtype="Int64"),
            "x": [0.1, None, 3],
            "word": ["a", None, "é"],
            "essay": ["long", "short", "other"],
            "day": pd.to_datetime(["1959-12-31", None, "2024-02-29"]).as_unit("ms"),
            "moment": pd.to_datetime(["2020-01-01 10:30:15", None, None]).as_unit("ms"),
        }
    )
    long = {"convert_strl": ["essay"]} if version > 114 else {}
    dates = {"day": "td", "moment": "tc"}
    frame.to_stata(
        tmp_path / "t.dta", write_index=False, version=version, convert_dates=dates, **long
    )
    names = list(frame)[::-1]
    pd.testing.assert_frame_equal(open_source(tmp_path / "t.dta").read(names), frame[names])


def test_dates_in_any_display_format(tmp_path):
    frame = pd.DataFrame({"day": [366.0], "year": [1999.0]})
    formats = {"day": "%tdnn/dd/YY", "year": "%ty"}
    pyreadstat.write_dta(frame, tmp_path / "t.dta", variable_format=formats)
    row = open_source(tmp_path / "t.dta").read(["day", "year"]).iloc[0]
    assert row.tolist() == [datetime.datetime(1961, 1, 1), 1999]


@pytest.mark.parametrize("name", ["auto8", "hmr_trade", "nhefs", "titanic"])
def test_real_files_agree_with_readstat(data_dir, name):
    path = data_dir / "files" / f"{name}.dta"
    expected, _ = pyreadstat.read_dta(path)
    source = open_source(path)
    for column, found in source.read(source.columns).items():
        if codes := source.codes(column):
            found = found.map(codes).astype(float)
        present = expected[column].notna() & (expected[column] != "")
        assert found.notna().equals(present)
        assert found[present].tolist() == expected[column][present].tolist()
