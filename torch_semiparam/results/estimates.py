"""A DataFrame of estimates that prints and exports as the summary does."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torch_semiparam.errors import DataError, listing
from torch_semiparam.results.contrasts import contrast_matrix
from torch_semiparam.results.labels import level_text, tidy
from torch_semiparam.results.table import Table, number, pvalue_text
from torch_semiparam.results.wald import HypothesisTest, joint_test, tested

_MOST_ROWS, _MOST_LEVELS = 60, 12  # past the first, a variable with more levels takes one line
_FORMATS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "change": ("change", str),
    "effect": ("effect", number),
    "estimate": ("estimate", number),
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
    """The title, facts and notes that are printed around a table of estimates."""

    title: str
    alpha: float
    alerts: Sequence[str] = ()
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    student: bool = False  # whether tests use the t distribution


@dataclass(frozen=True, eq=False)
class Joint:
    """A table's rows as they were estimated, and their joint covariance.

    Attributes:
        numbers: ``(rows, 2)``: each estimate and its standard error.
        df: each row's degrees of freedom.
        covariance: gives the covariance of the rows at some positions.
    """

    index: pd.Index
    numbers: np.ndarray
    df: np.ndarray
    covariance: Callable[[np.ndarray], np.ndarray]

    def positions(self, index: pd.Index, numbers: np.ndarray) -> np.ndarray:
        """Find rows by what is left of their labels, and by their numbers."""
        levels = [name for name in index.names if name in self.index.names]

        def keys(labels: pd.Index, values: np.ndarray) -> Iterator[tuple[Any, ...]]:
            own = [labels.get_level_values(name) for name in levels]
            return zip(*own, map(repr, values.tolist()), strict=True)

        known = {key: place for place, key in enumerate(keys(self.index, self.numbers))}
        found = [known.get(key, -1) for key in keys(index, numbers)]
        if -1 in found:
            raise DataError(
                "these are not the rows as they were estimated, so their covariance is unknown; "
                "select rows, but do not edit, round or relabel them"
            )
        return np.array(found, np.int64)


def estimate_column(table: pd.DataFrame) -> str | None:
    """Return the name of the column that holds a table's estimates, if it has one."""
    return next((name for name in ("effect", "mean", "coef", "estimate") if name in table), None)


def submatrix(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return matrix[np.ix_(rows, rows)]


def with_intervals(
    table: pd.DataFrame, estimate: str, alpha: float, df: Any = np.inf
) -> pd.DataFrame:
    return table.assign(**tested(table[estimate], table["std_error"], alpha, df))


def statistic_column(columns: pd.Index) -> int | None:
    """Return the place of the z or t statistics in a `Table`, whose column 0 has the names."""
    return list(columns).index("z") + 1 if "z" in columns else None


def cells(table: pd.DataFrame, alpha: float, student: bool) -> tuple[list[str], list[list[str]]]:
    """Return the headings and the rows of ``table`` as text, without its index."""
    formats = [_FORMATS[column] for column in table.columns]
    header = [title.format(lower=alpha / 2, upper=1 - alpha / 2) for title, _ in formats]
    header = [title.replace("z", "t") for title in header] if student else header
    rows = table.to_numpy().tolist()
    return header, [[form(v) for (_, form), v in zip(formats, row, strict=True)] for row in rows]


class Estimates(pd.DataFrame):
    """A DataFrame with `as_text`, `as_markdown`, `as_latex`, `as_html` and `as_csv`.

    A selection of its rows or columns keeps them. With other columns it prints as any DataFrame.
    Tables of effects, of average predictions and of their contrasts also have `vcov`, `contrast`
    and `wald_test`, and so does any selection of their rows.
    """

    _metadata = ["_caption", "_joint"]  # noqa: RUF012
    _caption: Caption | None = None
    _joint: Joint | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, caption: Caption, joint: Joint | None = None) -> Estimates:
        estimates = cls(table)
        estimates._caption, estimates._joint = caption, joint
        return estimates

    @classmethod
    def of_combinations(
        cls,
        index: pd.Index,
        values: np.ndarray,
        covariance: np.ndarray,
        df: np.ndarray,
        caption: Caption,
    ) -> Estimates:
        """Make a table with the columns ``estimate`` and ``std_error``, and their tests."""
        numbers = np.stack([values, np.sqrt(covariance.diagonal().clip(0))], 1)
        table = pd.DataFrame(numbers, index, ["estimate", "std_error"], copy=True)
        joint = Joint(index, numbers, df, partial(submatrix, covariance))
        return cls.of(with_intervals(table, "estimate", caption.alpha, df), caption, joint)

    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the estimates, their covariance and their degrees of freedom."""
        value = estimate_column(self)
        if self._joint is None or not value or "std_error" not in self or self.empty:
            raise DataError(
                "this table has no covariance; take rows of one table of effects or average "
                "predictions, with their estimates and std_error"
            )
        numbers = self[[value, "std_error"]].to_numpy(float)
        rows = self._joint.positions(self.index, numbers)
        unknown, covariance = np.isnan(numbers).any(1), self._joint.covariance(rows)
        covariance[unknown] = covariance[:, unknown] = np.nan
        return numbers[:, 0], covariance, self._joint.df[rows]

    @property
    def vcov(self) -> pd.DataFrame:
        """The joint covariance of the rows' estimates."""
        return pd.DataFrame(self._rows()[1], self.index, self.index)

    def wald_test(self) -> HypothesisTest:
        """Test that all estimates in the table are 0. For equality, test a `contrast`."""
        values, covariance, df = self._rows()
        if (unknown := np.isnan(covariance.diagonal())).any():
            raise DataError(f"{listing(self.index[unknown])}: no standard error, so not testable")
        null = "the estimate is 0" if len(self) == 1 else f"all {len(self):,} estimates are 0"
        return joint_test(null, values, covariance, df.min())

    def contrast(self, weights: Any = "pairwise") -> Estimates:
        """Estimate differences between the rows, or any linear combinations of them.

        Args:
            weights: ``"pairwise"`` for each row less each earlier one, or ``"reference"`` for each
                less the first. Effects by group or at values are compared within each variable.
                Or a weight for each row; or a matrix, a DataFrame or a dict with one such list for
                each combination.

        Returns:
            The columns ``estimate``, ``std_error``, ``pvalue``, ``lower`` and ``upper``.
        """
        values, covariance, df = self._rows()
        index, matrix = contrast_matrix(self.index, weights)
        unknown = (matrix[:, np.isnan(covariance.diagonal())] != 0).any(1)
        combined = matrix @ np.nan_to_num(covariance) @ matrix.T
        combined[unknown] = combined[:, unknown] = np.nan
        estimates = np.where(matrix != 0, matrix * values, 0).sum(1)
        assert self._caption is not None
        title = self._caption.title
        caption = replace(self._caption, title=f"Contrasts of {title[:1].lower()}{title[1:]}")
        least = np.where(matrix != 0, df, np.inf).min(1)
        return self.of_combinations(index, estimates, combined, least, caption)

    @property
    def _constructor(self) -> type[Estimates]:
        return Estimates

    def _is_printable(self) -> bool:
        """Return whether the frame still has the columns and labels of a table of estimates."""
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
        """Return for each row the heading that it stands under, if any, and its own label."""
        labels, names, named = [], self._names(), self._is_named()
        changes = self["change"] if with_change else ["derivative"] * len(self)
        for key, change in zip(self._keys(), changes, strict=True):
            label = tidy(str(key[0]))
            label = label if change == "derivative" else f"{_variable(label)}: {change}"
            pairs = list(zip(names, key, strict=True))[named:]
            cell = ", ".join(
                f"{name} = " * (name not in ("instrument", "contrast")) + level_text(v)
                for name, v in pairs
            )
            labels.append((label, f"  {cell}") if named and cell else ("", cell or label))
        return labels

    def _table(self, paper: bool = False) -> Table:
        """Lay the frame out. For a ``paper``, or with groups, ``change`` joins the row's name."""
        caption, frame = self._caption or Caption("", 0.05), pd.DataFrame(self)
        if self._is_printable():
            header, rows = cells(frame, caption.alpha, caption.student)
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
        statistic = statistic_column(frame.columns[merged:])
        return Table(caption.title, ["", *header[merged:]], [body], records, *around, statistic)

    def __repr__(self) -> str:
        return self.as_text() if self._is_printable() else repr(pd.DataFrame(self))

    def _repr_html_(self) -> str | None:
        return self.as_html() if self._is_printable() else pd.DataFrame(self)._repr_html_()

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
    """Return the variables, with their counts, whose levels would bury the rest of a table."""
    counts = Counter(map(_variable, dict.fromkeys(key[0] for key in keys)))
    if len(keys) <= _MOST_ROWS or len(counts) == 1:
        return {}
    return {name: count for name, count in counts.items() if count > _MOST_LEVELS}
