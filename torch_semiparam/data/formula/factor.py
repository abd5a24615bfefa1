"""One factor of a formula, such as ``x``, ``np.log(x)`` or ``C(g)``, and its values."""

from __future__ import annotations

import ast
import importlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from torch_semiparam.data.columns.headers import Headers
from torch_semiparam.data.columns.kinds import as_dates, codes_of, labels_of
from torch_semiparam.data.columns.levels import is_date
from torch_semiparam.data.columns.types import all_finite, is_number, is_text, numbers, typed
from torch_semiparam.data.files.source import DATA_ROW
from torch_semiparam.data.formula import hints
from torch_semiparam.data.formula.operands import Operands, Runtime, numeric_alias
from torch_semiparam.data.formula.syntax import Syntax, masked, unstorable_part
from torch_semiparam.data.formula.transforms import (
    Labels,
    categories,
    transforms,
    unit_mean,
)
from torch_semiparam.errors import DataError

Columns = Mapping[str, pd.Series]
_FILLS_GAPS = {"isnan", "isna", "isnull", "notna", "notnull", "fillna", "nan_to_num", "isfinite"}
# Calls that may choose among their arguments by one of those, as in np.where(np.isnan(x), z, x).
_CHOOSES = {"where", "mask", "select", "map", "apply"}

# A numeric factor's columns, by what follows its name: "" for a single one, else "[1]", "[2]".
Fields = dict[str, np.ndarray]


class Factor:
    """An expression, with what its stateful transforms have learnt from the first rows seen.

    ``text`` is its name, and is what is evaluated unless another ``expression`` is given.
    """

    def __init__(
        self,
        text: str,
        lookup: bool,
        columns: Headers | Iterable[str],
        context: Mapping[str, Any],
        expression: str | None = None,
    ) -> None:
        self.text, self.lookup, self.expression = text, lookup, expression
        self.warnings: list[str] = []
        # The columns that the expression uses as numbers, and those that it uses in any other way.
        self.as_numbers: set[str] = set()
        self.as_labels: set[str] = set()
        # Those that it matches with text, which a file must not turn into numbers or dates.
        self.as_text: set[str] = set()
        # By position in `state`, the column that names the units of a `unit_mean`.
        self.units: dict[int, str] = {}
        self.state: dict[int, dict[str, Any]] = {}
        self.context: dict[str, Any] = {}
        self.columns = [text]
        # Those whose missing values it deals with itself, so that their rows are kept.
        self.filled: set[str] = set()
        self.stateful = self.expects_text = self.is_power = False
        # The first part of the expression that is not on the list for stored formulas.
        self.unstorable: str | None = None
        self.rowwise = True
        # Whether it has taken a value for each row from a Series of the caller's.
        self.paired = False
        # The names of the functions that it calls and the attributes that it reads.
        self.words: set[str] = set()
        # The column whose values are the factor's own, as in `x` and `C(x)`.
        self.source: str | None = text
        if not lookup:
            self._compile(Syntax(expression or text, Headers.of(columns), context))
        elif text in context and text not in Headers.of(columns):
            raise DataError(f"{text!r} is a variable of yours, not a column; add it to the data")
        else:
            hints.require_column(text, Headers.of(columns))

    def _compile(self, syntax: Syntax) -> None:
        """Record how the expression uses its columns, and compile it."""
        self._aliases, self.context = syntax.aliases, syntax.context
        self.columns = list(syntax.aliases)
        if not self.columns:
            raise DataError(f"{self.text!r} uses no column of the data; add its values as a column")
        body, nodes = syntax.tree.body, list(ast.walk(syntax.tree))
        self.unstorable = self._find_unstorable(syntax)
        self.words = {n.attr for n in nodes if isinstance(n, ast.Attribute)}
        called = {
            n: n.func.id for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)
        }
        self.words |= set(called.values())
        guarded = _filled_names(nodes) if self.words & _FILLS_GAPS else set()
        self.filled = {name for name, alias in self._aliases.items() if alias in guarded}
        declared = isinstance(body, ast.Call) and called.get(body) == "C"
        inner = body.args[0] if declared and isinstance(body, ast.Call) and body.args else body
        self.source = self.columns[0] if isinstance(inner, ast.Name) else None
        quotes = any(
            isinstance(n, ast.Constant) and isinstance(n.value, str) for n in ast.walk(inner)
        )
        methods = self.words & {"str", "astype", "map", "isin", "isna", "notna"}
        self.expects_text = quotes or bool(methods or self.context)
        dated = any(isinstance(n, ast.Constant) and is_date(n.value) for n in nodes)
        dated = dated and not self.words & {"str", "isin", "map", "replace"}
        self._on_dates = dated or "dt" in self.words
        # Products and powers of integers overflow without a word.
        grows = any(isinstance(n, ast.Pow | ast.Mult) for n in nodes)
        grows = grows or bool(self.words & {"poly", "power", "square"})
        self.is_power = bool(self.words & {"power", "square"}) or any(map(_is_power, nodes))
        self._integers = np.float64 if grows and not declared else np.int64
        self._labelled = any(isinstance(v, pd.Series | pd.DataFrame) for v in self.context.values())
        column = {alias: name for name, alias in self._aliases.items()}
        operands = Operands(self.text, self._aliases, self.context)
        operands.visit(syntax.tree)
        self.warnings += operands.warnings
        self.as_text = {column[alias] for alias in operands.texts}
        used = {node.id for node in ast.walk(syntax.tree) if isinstance(node, ast.Name)}
        self.as_labels = {column[alias] for alias in column if alias in used}
        self.as_numbers = {column[alias] for alias in column if numeric_alias(alias) in used}
        self._transforms: dict[str, Any] = {}
        for position, (call, name) in enumerate(called.items()):
            function: Any = self.context.get(name, transforms().get(name))
            if getattr(function, "__is_stateful_transform__", False):
                self._transforms[f"_call{position}"] = partial(self._apply, position, function)
                call.func = ast.Name(f"_call{position}", ast.Load())
            if function is unit_mean:
                self.units[position] = column[ast.unparse(call.args[1])]
        self.stateful = bool(self._transforms)
        self._code = compile(ast.fix_missing_locations(syntax.tree), "<formula>", "eval")

    def _find_unstorable(self, syntax: Syntax) -> str | None:
        """Return the first variable or part of the expression that a stored model cannot hold."""
        found = next((k for k, value in self.context.items() if not is_constant(value)), None)
        found = found or unstorable_part(syntax.tree, {*self._aliases.values(), *self.context})
        for column, alias in reversed(self._aliases.items()):
            found = found and found.replace(alias, column)
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        # Neither code nor modules can be pickled.
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        rest = {k: v for k, v in self.context.items() if k not in modules}
        learnt = {"state": self.state, "rowwise": self.rowwise}
        return (
            _rebuild,
            (self.text, self.lookup, self.columns, rest, modules, self.expression),
            learnt,
        )

    def evaluate(self, frame: Columns) -> Labels | Fields:
        """Compute the factor on a chunk: its labels, or its numeric columns by suffix."""
        rows = len(frame[self.columns[0]])
        if self.lookup:
            own = frame[self.text]
            return {"": numbers(own)} if is_number(own) else self._classify(own, rows)
        # The caller's Series are matched by the table's labels, which a file's rows do not have.
        index = frame[self.columns[0]].index
        if not self._labelled or index.name == DATA_ROW:
            index = pd.RangeIndex(rows)
        names = {**transforms(), **self.context, **self._transforms}
        runtime = Runtime(self.text, index, self.warnings)
        names |= runtime.names
        for column, alias in self._aliases.items():
            if column in self.as_labels:
                values = frame.get(labels_of(column), frame[column])
                if column in self.as_text and values.hasnans and values.isna().all():
                    values = pd.Series(None, values.index, object)  # Gaps alone show no type.
                names[alias] = values if self.source else self._operand(column, values, index)
            if column in self.as_numbers:
                values = frame.get(codes_of(column), frame[column])
                names[numeric_alias(alias)] = self._operand(column, values, index)
        try:
            with np.errstate(all="ignore"):
                result = eval(self._code, names)
                result = runtime.operand(result) if self._labelled else result
                self.paired = self.paired or runtime.paired
                return self._classify(result, rows)
        except DataError as error:
            raise DataError(f"in {self.text!r}: {error}") from None
        except Exception as error:
            cause = f"{type(error).__name__}: {hints.shortened(str(error)).rstrip('.')}"
            hint = hints.for_failure(masked(self.text), error)
            raise DataError(f"{self.text!r} cannot be evaluated: {cause}{hint}") from error

    @property
    def variables(self) -> list[str]:
        """Its columns, but for those that only name the units of a mean."""
        return [n for n in self.columns if n not in self.units.values() or n in self.as_numbers]

    def inputs(self, frame: Columns) -> dict[str, pd.Series]:
        """Return the columns of ``frame`` that it reads."""
        keys = (key for name in self.columns for key in (name, codes_of(name), labels_of(name)))
        return {key: frame[key] for key in keys if key in frame}

    def _operand(self, name: str, column: pd.Series, index: pd.Index) -> pd.Series:
        """Convert a column to the type in which the expression computes with it."""
        if not is_number(column):
            if self._on_dates and is_text(column) and (dates := as_dates(column)) is not None:
                column = dates
            if getattr(column.dtype, "na_value", None) is pd.NA and name not in self.filled:
                # Those rows are dropped, and a comparison with NA is neither true nor false.
                column = column.ffill().bfill() if column.hasnans else column
            return column.set_axis(index)
        if column.dtype.kind == "b" and name not in self.filled:
            column = column.fillna(False)  # Those rows are dropped, and `~` needs booleans.
        values = numbers(column)
        if values.dtype != bool:
            wide = np.float64 if values.dtype.kind == "f" else self._integers
            values = values.astype(wide, copy=False)
        return pd.Series(values, index, copy=False)

    def _apply(self, call: int, function: Callable[..., Any], data: Any, *a: Any, **k: Any) -> Any:
        """Call a stateful transform, keeping missing and infinite values out of its state."""
        run = partial(function, _state=self.state.setdefault(call, {}))
        if call in self.units or "lag" in self.words:
            return run(data, *a, **k)
        if not isinstance(data, pd.Series | np.ndarray) or data.ndim != 1:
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
        """Check an expression's result, and sort it into labels or numeric columns."""
        kind = getattr(getattr(result, "__formulaic_metadata__", None), "kind", None)
        if getattr(kind, "value", None) == "categorical":
            result = categories(result.__wrapped__)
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
            elif name is None and (is_text(column) or _holds_labels(column)):
                return Labels(column)
            else:
                raise DataError(
                    f"{self.text!r} holds {column.dtype} values, which are neither numbers nor "
                    "labels; convert them to numbers (a duration with days(...)), or wrap them "
                    "in C(...) for categories"
                )
        return fields


def is_constant(value: Any) -> bool:
    """Return whether a caller's variable is plain data that can be stored with the formula."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        return len(value) <= 10_000 and all(is_constant(item) for item in value)
    return value is None or isinstance(value, bool | int | float | str | np.number | np.bool_)


def _split(result: Any) -> dict[Any, Any]:
    """Split a result into its columns by name; a single column has the name None."""
    if type(result) is pd.Series:
        return {None: result}
    names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict | pd.DataFrame):
        return {name: part for name, part in result.items() if not str(name).startswith("__")}
    if isinstance(result, np.ndarray) and result.ndim == 2:
        return dict(zip(names or range(result.shape[1]), result.T, strict=True))
    return {None: result}


def _filled_names(nodes: list[ast.AST]) -> set[str]:
    """Return the names inside the calls that test for missing values or replace them."""

    def word(node: ast.AST) -> str:
        return getattr(node, "attr", None) or getattr(node, "id", "")

    names: set[str] = set()
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        inside, called = set(map(word, ast.walk(call))), word(call.func)
        if called in _FILLS_GAPS or (called in _CHOOSES and inside & _FILLS_GAPS):
            names |= inside
    return names


def _is_power(node: ast.AST) -> bool:
    """Return whether a node is a power, or a product of columns."""
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.Pow | ast.Mult):
        return False
    return isinstance(node.op, ast.Pow) or all(
        "_column" in ast.unparse(side) for side in (node.left, node.right)
    )


def _holds_labels(column: pd.Series) -> bool:
    groups = pd.CategoricalDtype | pd.PeriodDtype
    return isinstance(column.dtype, groups) or column.dtype.kind == "M"


def _rebuild(
    text: str,
    lookup: bool,
    columns: list[str],
    context: dict[str, Any],
    modules: dict[str, str],
    expression: str | None,
) -> Factor:
    imported = {name: importlib.import_module(module) for name, module in modules.items()}
    return Factor(text, lookup, columns, context | imported, expression)
