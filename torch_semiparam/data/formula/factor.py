"""One factor of a formula, such as ``x``, ``np.log(x)`` or ``C(g)``, and its values."""

from __future__ import annotations

import ast
import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import TreatmentContrasts
from formulaic.utils.sentinels import UNSET

from torch_semiparam.data.columns.types import (
    all_finite,
    is_number,
    is_text,
    numbers,
    scalar,
    typed,
    unknown_column,
)
from torch_semiparam.data.formula import whitelist
from torch_semiparam.data.formula.syntax import Syntax
from torch_semiparam.errors import DataError

Columns = Mapping[str, pd.Series]
_FILLS_GAPS = {"isnan", "isna", "isnull", "notna", "notnull", "fillna", "nan_to_num", "isfinite"}


@dataclass(frozen=True)
class Labels:
    """The values of a categorical factor. ``declared`` says that ``C(...)`` asked for it."""

    values: pd.Series
    declared: bool = False
    base: Any = None
    levels: list[Any] | None = None


# A numeric factor's columns, by what follows its name: "" for a single one, else "[1]", "[2]".
Fields = dict[str, np.ndarray]


class Factor:
    """An expression, with what its stateful transforms have learnt from the first rows seen."""

    def __init__(
        self, text: str, lookup: bool, columns: Sequence[str], context: Mapping[str, Any]
    ) -> None:
        self.text, self.lookup = text, lookup
        self.state: dict[int, dict[str, Any]] = {}
        self.context: dict[str, Any] = {}
        self.columns = [text]
        self.stateful = self.fills_gaps = self.expects_text = False
        # The first part of the expression that is not on the list for stored formulas.
        self.objection: str | None = None
        self.rowwise = True
        self.words: set[str] = set()
        # The column whose values are the factor's own, as in `x` and `C(x)`.
        self.source: str | None = text
        if not lookup:
            self._compile(Syntax(text, columns, context))
        elif text not in columns:
            raise unknown_column(text, columns)

    def _compile(self, syntax: Syntax) -> None:
        self._aliases, self.context = syntax.aliases, syntax.context
        self.columns = list(syntax.aliases)
        if not self.columns:
            raise DataError(f"{self.text!r} uses no column of the data; add its values as a column")
        body, nodes = syntax.tree.body, list(ast.walk(syntax.tree))
        self.objection = self._objection(syntax)
        self.words = {n.attr for n in nodes if isinstance(n, ast.Attribute)}
        calls = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
        self.words |= {ast.unparse(call.func) for call in calls}
        self.fills_gaps = bool(self.words & _FILLS_GAPS)
        declared = body in calls and ast.unparse(body).startswith("C(")
        inner = body.args[0] if declared and isinstance(body, ast.Call) and body.args else body
        self.source = self.columns[0] if isinstance(inner, ast.Name) else None
        quotes = any(
            isinstance(n, ast.Constant) and isinstance(n.value, str) for n in ast.walk(inner)
        )
        methods = self.words & {"str", "astype", "map", "isin", "isna", "notna"}
        self.expects_text = quotes or bool(methods or self.context)
        # Products and powers of integers overflow without a word.
        grows = any(isinstance(n, ast.Pow | ast.Mult) for n in nodes)
        grows = grows or bool(self.words & {"poly", "power", "square"})
        self._integers = np.float64 if grows and not declared else np.int64
        self._transforms: dict[str, Any] = {}
        for position, call in enumerate(calls):
            name = ast.unparse(call.func)
            function = self.context.get(name, TRANSFORMS.get(name))
            if getattr(function, "__is_stateful_transform__", False):
                self._transforms[f"_call{position}"] = partial(self._apply, position, function)
                call.func = ast.Name(f"_call{position}", ast.Load())
        self.stateful = bool(self._transforms)
        self._code = compile(ast.fix_missing_locations(syntax.tree), "<formula>", "eval")

    def _objection(self, syntax: Syntax) -> str | None:
        found = next((k for k, value in self.context.items() if not is_constant(value)), None)
        found = found or whitelist.objection(syntax.tree, {*self._aliases.values(), *self.context})
        for column, alias in reversed(self._aliases.items()):
            found = found and found.replace(alias, column)
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        # Neither code nor modules can be pickled.
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        rest = {k: v for k, v in self.context.items() if k not in modules}
        learnt = {"state": self.state, "rowwise": self.rowwise}
        return _rebuild, (self.text, self.lookup, self.columns, rest, modules), learnt

    def evaluate(self, frame: Columns) -> Labels | Fields:
        rows = len(frame[self.columns[0]])
        if self.lookup:
            return self._classify(frame[self.text], rows)
        names = {**TRANSFORMS, "C": _declare, **self.context, **self._transforms}
        for column, alias in self._aliases.items():
            names[alias] = frame[column] if self.source else self._operand(frame[column])
        try:
            with np.errstate(all="ignore"):
                return self._classify(eval(self._code, names), rows)
        except DataError as error:
            raise DataError(f"in {self.text!r}: {error}") from None
        except Exception as error:
            raise DataError(
                f"{self.text!r} cannot be evaluated: {type(error).__name__}: {error}"
            ) from error

    def _operand(self, column: pd.Series) -> pd.Series:
        if not is_number(column):
            return column.reset_index(drop=True)
        if column.dtype.kind == "b" and not self.fills_gaps:
            column = column.fillna(False)  # Those rows are dropped, and `~` needs booleans.
        values = numbers(column)
        if values.dtype != bool:
            wide = np.float64 if values.dtype.kind == "f" else self._integers
            values = values.astype(wide, copy=False)
        return pd.Series(values, copy=False)

    def _apply(self, call: int, function: Callable[..., Any], data: Any, *a: Any, **k: Any) -> Any:
        """Call a stateful transform, keeping missing and infinite values out of its state."""
        run = partial(function, _state=self.state.setdefault(call, {}))
        if not isinstance(data, pd.Series | np.ndarray) or data.ndim != 1 or "lag" in self.words:
            return run(data, *a, **k)
        if data.dtype.kind != "f" or all_finite(values := np.asarray(data)):
            return run(data, *a, **k)
        finite = np.isfinite(values)
        if not finite.any():
            return run(values, *a, **k) if self.state[call] else values

        def spread(part: Any) -> np.ndarray:
            whole = values.copy()
            whole[finite] = part
            return whole

        fields = _split(run(values[finite], *a, **k))
        spreads = {name: spread(part) for name, part in fields.items()}
        return spreads.get(None, spreads)

    def _classify(self, result: Any, rows: int) -> Labels | Fields:
        kind = getattr(getattr(result, "__formulaic_metadata__", None), "kind", None)
        if getattr(kind, "value", None) == "categorical":
            result = _declare(result.__wrapped__)
        parts = {None: result.values} if isinstance(result, Labels) else _split(result)
        if any(np.shape(part) != (rows,) for part in parts.values()):
            raise DataError(f"it must give one value for each of the {rows:,} rows")
        if isinstance(result, Labels):
            return result
        fields = {}
        for name, part in parts.items():
            column = part if self.lookup else typed(pd.Series(part, copy=False))
            if is_number(column):
                fields["" if name is None else f"[{name}]"] = numbers(column)
            elif name is None and (is_text(column) or column.dtype == "category"):
                return Labels(column)
            else:
                raise DataError(
                    f"{self.text!r} holds {column.dtype} values, which are neither numbers nor "
                    "labels; convert them to numbers, or wrap them in C(...) for categories"
                )
        return fields


def is_constant(value: Any) -> bool:
    """Whether a caller's variable is plain data that can be stored with the formula."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        return len(value) <= 10_000 and all(is_constant(item) for item in value)
    return value is None or isinstance(value, bool | int | float | str | np.number | np.bool_)


def _split(result: Any) -> dict[Any, Any]:
    """The columns of a result by name; a single column has the name None."""
    names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict | pd.DataFrame):
        return {name: part for name, part in result.items() if not str(name).startswith("__")}
    if isinstance(result, np.ndarray) and result.ndim == 2:
        return dict(zip(names or range(result.shape[1]), result.T, strict=True))
    return {None: result}


def _declare(data: Any, contrasts: Any = None, *, levels: Any = None) -> Labels:
    if contrasts is None or contrasts is TreatmentContrasts:
        contrasts = TreatmentContrasts()
    if type(contrasts) is not TreatmentContrasts:
        raise DataError(
            "only treatment contrasts are supported, since categories are kept as codes; write "
            "C(g), or C(g, contr.treatment(base=...)) to choose the baseline"
        )
    return Labels(
        typed(pd.Series(data, copy=False)),
        declared=True,
        base=None if contrasts.base is UNSET else scalar(contrasts.base),
        levels=None if levels is None else list(dict.fromkeys(map(scalar, levels))),
    )


def _rebuild(
    text: str, lookup: bool, columns: list[str], context: dict[str, Any], modules: dict[str, str]
) -> Factor:
    imported = {name: importlib.import_module(module) for name, module in modules.items()}
    return Factor(text, lookup, columns, context | imported)
