"""Stata files, read by pandas so that they need no extra."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from torch_semiparam.data.files.failures import reading
from torch_semiparam.data.files.options import ReadOptions
from torch_semiparam.data.files.statistical import LabelledSource, ValueLabels
from torch_semiparam.data.files.text import NOT_WESTERN, unreadable_text

# Rows are stored whole, so only this many cells of unwanted columns are held at once.
_CHUNK_CELLS = 5_000_000
_FIRST_UTF8_VERSION = 118
# Dates count days from here, and times milliseconds.
_EPOCH = np.datetime64("1960-01-01", "ms")
_MILLISECONDS = {"d": 86_400_000, "td": 86_400_000, "tc": 1, "tC": 1}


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
        """Before Stata 14 a file does not name its encoding, and pandas takes it for Latin-1."""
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
