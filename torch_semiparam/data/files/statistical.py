"""The files of statistical packages and their value labels; SPSS and SAS through pyreadstat."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api import types

from torch_semiparam.data.files.failures import optional_reader, reading
from torch_semiparam.data.files.frame import LoadedSource
from torch_semiparam.data.files.options import ReadOptions
from torch_semiparam.data.files.spellings import excerpt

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


class LabelledSource(LoadedSource):
    """A file with value labels. Values that the file declares missing are read as missing."""

    def __init__(self, name: str, columns: Sequence[str]) -> None:
        super().__init__(name, columns)
        self._codes: dict[str, dict[str, float]] = {}

    def codes(self, column: str) -> dict[str, float]:
        return self._codes.get(column, {})

    @abstractmethod
    def _load_codes(self, columns: list[str]) -> tuple[dict[str, pd.Series], ValueLabels]:
        """These columns as stored, and the labels of those that have any."""

    def _load(self, columns: list[str]) -> pd.DataFrame:
        if not columns:
            return pd.DataFrame(index=range(self._count()))
        values, labels = self._load_codes(columns)
        return pd.DataFrame({n: self._label(n, values[n], labels.get(n)) for n in columns})

    def _label(self, name: str, values: pd.Series, labels: dict[Any, str] | None) -> pd.Series:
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
