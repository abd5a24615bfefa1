"""A DataFrame of estimates that prints and exports as the summary does."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy import special

from torch_semiparam.results.labels import level_text, tidy
from torch_semiparam.results.table import Table, number, pvalue_text

_MOST_ROWS, _MOST_LEVELS = 60, 12  # past the first, a variable with more levels takes one line
_FORMATS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "change": ("change", str),
    "effect": ("effect", number),
    "mean": ("mean", number),
    "coef": ("coef", number),
    "std_error": ("std. err.", number),
    "z": ("z", lambda z: "" if z != z else f"{z:.2f}"),
    "pvalue": ("P>|z|", pvalue_text),
    "lower": ("[{lower:g}", number),
    "upper": ("{upper:g}]", number),
}


@dataclass(frozen=True)
class Caption:
    """What stands around the numbers."""

    title: str
    alpha: float
    alerts: Sequence[str] = ()
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()


def tested(value: Any, error: Any, critical: float) -> dict[str, Any]:
    pvalue = 2 * special.ndtr(-abs(value / error))
    return {"pvalue": pvalue, "lower": value - critical * error, "upper": value + critical * error}


def with_intervals(table: pd.DataFrame, estimate: str, critical: float) -> pd.DataFrame:
    return table.assign(**tested(table[estimate], table["std_error"], critical))


def cells(table: pd.DataFrame, alpha: float) -> tuple[list[str], list[list[str]]]:
    """The headings and the rows of ``table`` as text, without its index."""
    formats = [_FORMATS[column] for column in table.columns]
    header = [title.format(lower=alpha / 2, upper=1 - alpha / 2) for title, _ in formats]
    rows = table.to_numpy().tolist()
    return header, [[form(v) for (_, form), v in zip(formats, row, strict=True)] for row in rows]


class Estimates(pd.DataFrame):
    """A DataFrame with `as_text`, `as_markdown`, `as_latex`, `as_html` and `as_csv`.

    A selection of its rows or columns keeps them. With other columns it prints as any DataFrame.
    """

    _metadata = ["_caption"]  # noqa: RUF012
    _caption: Caption | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, caption: Caption) -> Estimates:
        estimates = cls(table)
        estimates._caption = caption
        return estimates

    @property
    def _constructor(self) -> type[Estimates]:
        return Estimates

    def _is_whole(self) -> bool:
        known = all(
            column in _FORMATS and (column == "change" or dtype.kind == "f")
            for column, dtype in self.dtypes.items()
        )
        # Totals and counts of the rows keep the columns, but lose the index's name.
        named = all(self.index.names) or self.index.tolist() == ["all"]
        return known and named and self._caption is not None and not self.empty

    def _keys(self) -> list[tuple[Any, ...]]:
        return [key if isinstance(key, tuple) else (key,) for key in self.index]

    def _names(self) -> list[str]:
        return ["" if name is None else str(name) for name in self.index.names]

    def _is_named(self) -> bool:
        """Whether the index starts with a variable or a term; the rest are groups and values."""
        first = self._names()[0]
        return first in ("variable", "term", "") and ("mean" not in self or not first)

    def _labels(self, with_change: bool) -> list[tuple[str, str]]:
        """For each row, the heading that it stands under, if any, and its own label."""
        labels, names, named = [], self._names(), self._is_named()
        changes = self["change"] if with_change else ["derivative"] * len(self)
        for key, change in zip(self._keys(), changes, strict=True):
            label = tidy(str(key[0]))
            label = label if change == "derivative" else f"{_variable(label)}: {change}"
            pairs = list(zip(names, key, strict=True))[named:]
            cell = ", ".join(
                f"{name} = " * (name != "instrument") + level_text(v) for name, v in pairs
            )
            labels.append((label, f"  {cell}") if named and cell else ("", cell or label))
        return labels

    def _table(self, paper: bool = False) -> Table:
        """For a ``paper``, and above groups, the change is told in the name, not in a column."""
        caption, frame = self._caption or Caption("", 0.05), pd.DataFrame(self)
        if self._is_whole():
            header, rows = cells(frame, caption.alpha)
        else:
            header = [str(column) for column in frame.columns]
            rows = [[*map(_any_cell, row)] for row in frame.to_numpy()]
        keys, names = self._keys(), self._names()
        merged = self._is_named() and header[:1] == ["change"] and (paper or len(names) > 1)
        body, last, folded = [], None, _folded(keys) if self._is_named() else {}
        for key, (heading, label), row in zip(keys, self._labels(merged), rows, strict=True):
            if _variable(tidy(str(key[0]))) in folded:
                continue
            if heading and heading != last:
                body.append([last := heading, *[""] * len(row[merged:])])
            body.append([label, *row[merged:]])
        body += [[name, f"{count:,} levels, not shown"] for name, count in folded.items()]
        records = [[*names, *map(str, frame.columns)]]
        records += [[*key, *row] for key, row in zip(keys, frame.to_numpy().tolist(), strict=True)]
        around = caption.alerts, caption.facts, (), caption.notes
        return Table(caption.title, ["", *header[merged:]], [body], records, *around)

    def __repr__(self) -> str:
        return self.as_text() if self._is_whole() else repr(pd.DataFrame(self))

    def _repr_html_(self) -> str | None:
        return self.as_html() if self._is_whole() else pd.DataFrame(self)._repr_html_()

    def as_text(self) -> str:
        return self._table().as_text()

    def as_markdown(self) -> str:
        return self._table().as_markdown()

    def as_latex(self) -> str:
        return self._table(paper=True).as_latex()

    def as_html(self) -> str:
        return self._table().as_html()

    def as_csv(self) -> str:
        return self._table().as_csv()


def _any_cell(value: Any) -> str:
    return number(value) if isinstance(value, float) else str(value)


def _variable(label: Any) -> str:
    return re.sub(r"\[.*?\](?=:|$)", "", str(label))


def _folded(keys: list[tuple[Any, ...]]) -> dict[str, int]:
    """The variables whose levels would bury the rest of a long table."""
    counts = Counter(map(_variable, dict.fromkeys(key[0] for key in keys)))
    if len(keys) <= _MOST_ROWS or len(counts) == 1:
        return {}
    return {name: count for name, count in counts.items() if count > _MOST_LEVELS}
