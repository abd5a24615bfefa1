"""Making Python's operators mean in a formula what a statistician expects of them."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torch_semiparam.data.columns.levels import is_date
from torch_semiparam.data.columns.types import align
from torch_semiparam.data.formula.transforms import transforms
from torch_semiparam.errors import DataError

_LOGICAL = (ast.BitAnd, ast.BitOr)
_ON_NUMBERS = {"between", "clip", "isin", "astype", "abs", "round", "fillna", "mean", "std"}
_ON_NUMBERS |= {"median", "min", "max", "quantile", "eq", "ne", "lt", "le", "gt", "ge"}
_MATCHES = {"isin", "map", "replace", "eq", "ne"}
_SUMS = {"np.add", "np.subtract"}
_SUM_METHODS = {"add", "sub", "subtract"}


def numeric_alias(alias: str) -> str:
    return f"{alias}_number"


def _is_huge(exponent: ast.expr) -> bool:
    """Return whether an exponent holds a power or a whole number above 99."""
    return any(
        isinstance(part, ast.Pow)
        or (type(value := getattr(part, "value", 0)) is int and value > 99)
        for part in ast.walk(exponent)
    )


class Operands(ast.NodeTransformer):
    """Rewrites a `Syntax` tree to call the helpers of `Runtime`.

    A column that is used as a number gets its `numeric_alias`, under which a column with value
    labels gives its codes.
    """

    def __init__(self, text: str, aliases: Mapping[str, str], context: Mapping[str, Any]) -> None:
        self._text, self._aliases, self._context = text, set(aliases.values()), context
        self.warnings: list[str] = []
        # The aliases of the columns that are matched with text, and so must be read as text.
        self.texts: set[str] = set()

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        sides = [node.left, node.right]
        if isinstance(node.op, ast.BitXor) and not all(isinstance(s, ast.Compare) for s in sides):
            self.warnings.append(f"in {self._text}, ^ is the bitwise XOR; write a power with **")
        if isinstance(node.op, ast.Pow) and not self._has_column(node) and _is_huge(node.right):
            # Python would go on for hours to get such a power of whole numbers exactly.
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1.0))
            sides[0] = node.left
        # A product of booleans is right as it is, and may still be negated.
        counts = not isinstance(node.op, (*_LOGICAL, ast.BitXor, ast.Mult))
        node.left, node.right = self._operands(sides, "_count" if counts else "_operand")
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        helper = "_negated" if isinstance(node.op, ast.Invert) else "_count"
        if isinstance(node.operand, ast.Constant):
            return node
        (node.operand,) = self._operands([node.operand], helper)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        for side in sides:
            joins = isinstance(side, ast.BinOp) and isinstance(side.op, _LOGICAL)
            if joins and not (side is node.left and isinstance(side.right, ast.Constant)):  # type: ignore[attr-defined]
                self.warnings.append(
                    f"in {self._text}, & and | are applied before the comparison; put each "
                    "comparison in parentheses, as in I((age > 30) & (female == 1))"
                )
        if any(self._is_text(s) and not is_date(getattr(s, "value", None)) for s in sides):
            self._note_text(sides)
        node.left, *node.comparators = self._operands(sides, "_operand")
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Give a call's arguments as numbers where it computes, and note those used as text."""
        name, method = ast.unparse(node.func), node.func
        function = None if name in self._context else transforms().get(name)
        function = getattr(np, name[3:], None) if name.startswith("np.") else function
        # NumPy would compute np.log1p of booleans, and the like, in half precision.
        loops = getattr(function, "types", ())
        counts = name in _SUMS or ("e->e" in loops and "?->?" not in loops)
        if counts or name == "np.where" or getattr(function, "nin", 1) > 1:
            node.args = self._operands(node.args, "_count" if counts else "_operand")
            return node
        if isinstance(method, ast.Attribute) and method.attr in _SUM_METHODS:
            method.value, *node.args = self._operands([method.value, *node.args], "_count")
            return node
        if name == "lag" and name not in self._context:
            self.warnings.append(
                f"in {self._text}, lag takes the table's previous row, whatever its unit or date; "
                "in a panel, add the lag as a column, as with data.groupby('id')['x'].shift()"
            )
        on_numbers = not any(map(self._is_text, node.args))
        if not on_numbers and name == "np.isin":
            self._note_text(node.args)
        elif not on_numbers and isinstance(method, ast.Attribute) and method.attr in _MATCHES:
            self._note_text([method.value])
        if name == "unit_mean" and name not in self._context:
            node.args[0] = self._wrapped(self._number(node.args[0]), "_operand")
            return node
        if name.startswith("np.") or (name in {*transforms(), "abs"} - {*self._context}):
            if on_numbers and name not in ("C", "hashed", "days", "lag"):
                node.args = [self._number(argument) for argument in node.args]
            # Most transforms forget a Series' labels. A bare column needs no pairing.
            if (
                name in transforms()
                and node.args
                and ast.unparse(node.args[0]) not in self._aliases
            ):
                first = self._wrapped(node.args[0], "_operand")
                node.args = [first, *map(self.visit, node.args[1:])]
                return node
        if isinstance(method, ast.Attribute) and method.attr in _ON_NUMBERS and on_numbers:
            method.value = self._number(method.value)
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        looks_up = self._has_column(node.slice)
        self.generic_visit(node)
        return ast.Call(ast.Name("_looked_up", ast.Load()), [node], []) if looks_up else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if node.attr == "str":
            self._note_text([node.value])
        return self.generic_visit(node)

    def _note_text(self, nodes: list[ast.expr]) -> None:
        self.texts |= {node.id for node in nodes if isinstance(node, ast.Name)} & self._aliases

    def _operands(self, nodes: list[ast.expr], helper: str) -> list[ast.expr]:
        """Wrap operands in a `Runtime` helper; columns count as numbers unless beside text."""
        if not any(map(self._has_column, nodes)):
            return [self.visit(node) for node in nodes]
        if not any(map(self._is_text, nodes)):
            nodes = [self._number(node) for node in nodes]
        return [self._wrapped(node, helper) for node in nodes]

    def _wrapped(self, node: ast.expr, helper: str) -> ast.expr:
        if isinstance(node, ast.Constant | ast.Starred):
            return node
        return ast.Call(ast.Name(helper, ast.Load()), [self.visit(node)], [])

    def _has_column(self, node: ast.expr) -> bool:
        return any(getattr(part, "id", None) in self._aliases for part in ast.walk(node))

    def _number(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Name) and node.id in self._aliases:
            return ast.Name(numeric_alias(node.id), ast.Load())
        return node

    def _is_text(self, node: ast.expr) -> bool:
        if isinstance(node, ast.List | ast.Tuple | ast.Set | ast.Dict):
            items = node.keys if isinstance(node, ast.Dict) else node.elts
            return any(item is not None and self._is_text(item) for item in items)
        value: Any = node.value if isinstance(node, ast.Constant) else None
        if isinstance(node, ast.Name):
            value = "" if node.id == "str" else self._context.get(node.id)
        if isinstance(value, list | tuple | set | dict) or getattr(value, "ndim", 0) == 1:
            value = next(iter(value), None)
        return isinstance(value, str)


class Runtime:
    """The helpers of a rewritten expression, for the rows that have ``index``.

    Attributes:
        paired: whether a Series of the caller's has had to be paired with the rows.
    """

    def __init__(self, text: str, index: pd.Index, warnings: list[str]) -> None:
        self._text, self._index, self._warnings = text, index, warnings
        self.paired = False

    @property
    def names(self) -> dict[str, Any]:
        helpers = (self.operand, self.count, self.negated, self.looked_up)
        return {f"_{helper.__name__}": helper for helper in helpers}

    def looked_up(self, value: Any) -> Any:
        """Give ``means[g]``, which has the labels of g, the index of the rows."""
        whole = isinstance(value, pd.Series) and len(value) == len(self._index)
        return value.set_axis(self._index) if whole else value

    def operand(self, value: Any) -> Any:
        """Align a Series of the caller's with the table's rows."""
        if not isinstance(value, pd.Series) or value.index.equals(self._index):
            return value
        if len(value) < len(self._index):  # a part of a column, as in np.mean(x[d == 1])
            return value
        self.paired = True
        name = value.name if isinstance(value.name, str) else f"a Series in {self._text}"
        value = align(value, self._index, name, self._warnings)
        if len(value) != len(self._index):
            raise DataError(
                f"a Series in it has {len(value):,} values for {len(self._index):,} rows, and "
                "lacks some of their labels; add it to the data as a column"
            )
        return value.set_axis(self._index)

    def count(self, value: Any) -> Any:
        """Turn booleans into 0 and 1, since NumPy would add them with OR."""
        value = self.operand(value)
        if getattr(getattr(value, "dtype", None), "kind", None) != "b":
            return value
        return value * 1

    def negated(self, value: Any) -> Any:
        """Pass on the operand of ``~``, with a warning if it is whole numbers."""
        if getattr(getattr(value, "dtype", None), "kind", "") in ("i", "u"):
            self._warnings.append(
                f"in {self._text}, ~ turns the whole numbers 0 and 1 into -1 and -2; for 'not', "
                "write a comparison such as I(d == 0)"
            )
        return value
