"""The files of statistical packages: Stata through pandas, SPSS and SAS through pyreadstat."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataReader

from torch_semiparam.data.files.options import ReadOptions, optional_reader, reading
from torch_semiparam.data.files.source import LoadedSource
from torch_semiparam.data.files.spellings import excerpt
from torch_semiparam.data.files.text import NOT_WESTERN, unreadable_text

# By file ending: the format's name, and its function in pyreadstat.
FORMATS = {
    ".sav": ("an SPSS file", "read_sav"),
    ".zsav": ("an SPSS file", "read_sav"),
    ".por": ("an SPSS portable file", "read_por"),
    ".sas7bdat": ("a SAS file", "read_sas7bdat"),
    ".xpt": ("a SAS transport file", "read_xport"),
}


# Display formats of dates that pyreadstat would leave as counts of seconds or days.
_OTHER_DATES = re.compile("MOYR|QYR|WKYR|MONYY|WORDDAT|WEEKDAT|YYMON|YYQ|YYMM|MMYY|MMDDYY|DDMMYY")
ValueLabels = dict[str, dict[Any, str]]
# Rows are stored whole, so only this many cells of unwanted columns are held at once.
_CHUNK_CELLS = 5_000_000
_FIRST_UTF8_VERSION = 118
# Dates count days from here, and times milliseconds.
_EPOCH = np.datetime64("1960-01-01", "ms")
_MILLISECONDS = {"d": 86_400_000, "td": 86_400_000, "tc": 1, "tC": 1}


class LabelledSource(LoadedSource):
    """A file with value labels. Values that the file declares missing are read as missing."""

    def __init__(self, name: str, columns: Sequence[str]) -> None:
        super().__init__(name, columns)
        self._codes: dict[str, dict[str, float]] = {}

    def codes(self, column: str) -> dict[str, float]:
        return self._codes.get(column, {})

    @abstractmethod
    def _load_codes(self, columns: list[str]) -> tuple[dict[str, pd.Series], ValueLabels]:
        """Load these columns as they are stored, and the labels of those that have any."""

    def _load(self, columns: list[str]) -> pd.DataFrame:
        if not columns:
            return pd.DataFrame(index=range(self._count()))
        values, labels = self._load_codes(columns)
        return pd.DataFrame({n: self._label(n, values[n], labels.get(n)) for n in columns})

    def _label(self, name: str, values: pd.Series, labels: dict[Any, str] | None) -> pd.Series:
        """Turn a column into categories if all its values have labels, and keep their codes."""
        if not labels:
            return values
        codes = sorted(values.dropna().unique())
        labelled = [code for code in codes if code in labels]
        if not labelled:
            return values
        if len(labelled) < len(codes):
            # Such labels often mark refusals, which would enter a fit as amounts.
            shown = ", ".join(f"{_code(c)} = {excerpt(labels[c])}" for c in labelled[:5])
            self._note(f"only some values of {name!r} have labels ({shown}), so it is read as is")
            return values
        texts = [labels[code].strip() for code in codes]
        uses = Counter(texts)
        levels = [
            text if text and uses[text] == 1 else f"{text} ({_code(code)})".strip()
            for code, text in zip(codes, texts, strict=True)
        ]
        if types.is_numeric_dtype(values):
            self._codes[name] = dict(zip(levels, map(float, codes), strict=True))
        return pd.Series(pd.Categorical(values, categories=codes).rename_categories(levels))


class ReadStatSource(LabelledSource):
    """An SPSS or SAS file."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        self._settings: dict[str, Any] = {"encoding": options.encoding} if options.encoding else {}
        _, about = self._call(metadataonly=True)
        super().__init__(str(path), about.column_names)
        self._rows = about.number_rows
        styles = {style for style in about.original_variable_types.values() if style}
        self._settings["extra_date_formats"] = list(filter(_OTHER_DATES.match, styles))

    def _count(self) -> int:
        # Some formats do not record it.
        self._rows = self._rows or len(self._call(usecols=self.columns[:1])[0])
        return self._rows

    def _load_codes(self, columns: list[str]) -> tuple[dict[str, pd.Series], ValueLabels]:
        frame, about = self._call(usecols=columns)
        return {name: _tidy(frame[name]) for name in columns}, about.variable_value_labels

    def _call(self, **settings: Any) -> tuple[pd.DataFrame, Any]:
        kind, function = FORMATS[self._path.suffix.lower()]
        read = getattr(optional_reader("pyreadstat", self._path), function)
        with reading(self._path, kind):
            return read(str(self._path), **self._settings, **settings)


def _tidy(values: pd.Series) -> pd.Series:
    """Undo pyreadstat's use of objects for integers with gaps, and of "" for missing text."""
    kind = types.infer_dtype(values, skipna=True)
    if kind == "string":
        values = values.str.strip()
        return values.mask(values == "")
    if values.dtype != object:
        return values
    if kind in ("integer", "integer-na"):
        return values.astype("Int64")
    if kind in ("floating", "mixed-integer-float", "empty"):
        return values.astype("float64")
    return pd.to_datetime(values) if kind in ("date", "datetime") else values


def _code(code: Any) -> str:
    return str(code).removesuffix(".0")


class StataSource(LabelledSource):
    """A `.dta` file. Months, quarters and years stay the numbers that Stata keeps for them."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._encoding = path, options.encoding
        with reading(path, "a Stata file"), StataReader(path) as reader:
            self._stored_names = list(reader.variable_labels())
            # pandas has no public way to a variable's type, format and set of labels.
            self._rows, self._is_old = reader._nobs, reader._format_version < _FIRST_UTF8_VERSION
            self._types, self._formats = list(reader._typlist), list(reader._fmtlist)
            self._label_sets = list(reader._lbllist)
        super().__init__(str(path), [self._decode(name) for name in self._stored_names])

    def _count(self) -> int:
        return self._rows

    def _load_codes(self, columns: list[str]) -> tuple[dict[str, pd.Series], ValueLabels]:
        places = {name: self.columns.index(name) for name in columns}
        stored = [self._stored_names[place] for place in places.values()]
        step = max(1, _CHUNK_CELLS // len(self.columns))
        with reading(self._path, "a Stata file"):
            with StataReader(
                self._path, convert_dates=False, convert_categoricals=False, columns=stored
            ) as reader:
                chunks = [reader.read(step) for _ in range(0, self._rows, step)] or [reader.read()]
            with StataReader(self._path) as reader:
                label_sets = reader.value_labels()
        frame = pd.concat(chunks, ignore_index=True)
        values, labels = {}, {}
        for name, place in places.items():
            values[name] = self._convert(name, frame[self._stored_names[place]], place)
            if found := label_sets.get(self._label_sets[place]):
                used = set(values[name].dropna().unique())
                labels[name] = {
                    int(code): self._text(name, label)
                    for code, label in found.items()
                    if code in used
                }
        return values, labels

    def _convert(self, name: str, values: pd.Series, place: int) -> pd.Series:
        kind = self._types[place]
        if kind not in ("b", "h", "l", "f", "d"):
            texts = {text: self._text(name, text).strip() or None for text in values.unique()}
            return values.map(texts)
        if unit := re.match(r"%-?(td|d|tc|tC)", self._formats[place]):
            elapsed = np.floor(values.to_numpy(np.float64)) * _MILLISECONDS[unit[1]]
            return pd.Series(_EPOCH + elapsed.astype("timedelta64[ms]"))
        if kind in ("f", "d"):
            return values.astype("float64")
        return values.astype("Int64" if values.hasnans else "int64")

    def _decode(self, text: str) -> str:
        """Decode text of before Stata 14, which names no encoding and is read as Latin-1."""
        if not self._is_old or text.isascii():
            return text
        raw = text.encode("latin-1")
        if self._encoding:
            return raw.decode(self._encoding, "replace")
        # Text in a code page is hardly ever valid UTF-8. A fixed width may cut the last letter.
        with suppress(UnicodeDecodeError):
            return raw.decode()
        cut = raw.decode(errors="ignore")
        if not cut.isascii() and raw.startswith(cut.encode()):
            return cut
        return raw.decode("cp1252", "replace")

    def _text(self, name: str, stored: str) -> str:
        text = self._decode(stored)
        if not self._is_old or text.isascii():
            return text
        guessed = not self._encoding and not stored.encode("latin-1").startswith(text.encode())
        if (guessed and NOT_WESTERN.search(text)) or (
            (guessed or self._encoding) and "\ufffd" in text
        ):
            raise unreadable_text(name, self.name, text)
        if guessed:
            self._note(
                f"text in {self.name} is not UTF-8 and was read as Windows-1252; set encoding if "
                "accented letters look wrong"
            )
        return text
