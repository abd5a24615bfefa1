"""The Python syntax of a factor: what its names refer to, and whether it is safe to store."""

from __future__ import annotations

import ast
import builtins
import re
import sys
import sysconfig
from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from torch_semiparam.data.columns.headers import Headers
from torch_semiparam.data.formula import hints
from torch_semiparam.data.formula.terms import MAX_COLUMNS
from torch_semiparam.data.formula.transforms import transforms
from torch_semiparam.errors import DataError

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_CONDITIONS = {"isin", "isna", "notna", "isnan", "isfinite", "between", "eq", "ne"}
_BASES = {"poly", "bs", "cr", "cs", "cc"}
STORABLE_TRANSFORMS = frozenset(
    {"C", "I", "Treatment", "abs", "bs", "cc", "center", "cr", "cs", "exp", "exp2", "log"}
    | {"log10", "log2", "poly", "scale", "standardize", "days", "unit_mean"}
)
STORABLE_NUMPY = frozenset(
    {"abs", "absolute", "arccos", "arcsin", "arcsinh", "arctan", "arctanh", "cbrt", "ceil"}
    | {"clip", "cos", "cosh", "digitize", "exp", "exp2", "expm1", "floor", "isfinite", "isin"}
    | {"isnan", "log", "log10", "log1p", "log2", "logical_and", "logical_not", "logical_or"}
    | {"maximum", "minimum", "nan_to_num", "power", "round", "sign", "sin", "sinh", "sqrt"}
    | {"square", "tan", "tanh", "where", "e", "inf", "nan", "pi"}
)
_DATE_PARTS = frozenset({"year", "quarter", "month", "day", "dayofweek", "dayofyear", "hour"})
_ATTRIBUTES = {"np": STORABLE_NUMPY, "contr": frozenset({"treatment"})}
_ATTRIBUTES["_python"] = frozenset({"plus", "xor", "negative", "str"})
_CONTAINERS = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)
_LEAVES = (ast.Constant, ast.Load, ast.operator, ast.unaryop, ast.cmpop)


def masked(text: str) -> str:
    """Blank out whatever stands in quotes or backticks, keeping the text's length."""
    return _QUOTED.sub(lambda match: match[0][0] + "_" * (len(match[0]) - 2) + match[0][0], text)


def split(text: str, separator: str) -> list[str]:
    """Cut ``text`` at each ``separator`` outside quotes and brackets."""
    cuts, depth = [-1], 0
    for mark in re.finditer(rf"[(\[{{}}\])]|{re.escape(separator)}", masked(text)):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if mark[0] == separator and not depth:
            cuts.append(mark.start())
    return [text[start + 1 : stop] for start, stop in zip(cuts, [*cuts[1:], None], strict=True)]


def parse_expression(text: str) -> ast.Expression:
    """Parse a factor as Python, with each name in backticks turned into ``Q('name')``."""
    source = _QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", text)
    try:
        return ast.parse(source.strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError) as error:
        raise DataError(f"{text!r} is not a valid expression: {error}") from None


class Syntax(ast.NodeTransformer):
    """Resolves an expression's names, and gives ``tree``, with each column under an alias.

    ``aliases`` maps the columns to these, and ``context`` holds the caller's objects in use.
    """

    def __init__(self, text: str, headers: Headers, context: Mapping[str, Any]) -> None:
        self.aliases: dict[str, str] = {}
        self.context: dict[str, Any] = {}
        self._text, self._headers, self._offered = text, headers, context
        tree = parse_expression(text)
        nodes = list(ast.walk(tree))
        self._bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        self.tree: ast.Expression = self.visit(tree)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Resolve a call to a quoted column, a transform or a function of the caller's."""
        name = ast.unparse(node.func)
        if name == "Q" and len(node.args) == 1 and _is_literal(node.args[0]):
            return self._column(str(ast.literal_eval(node.args[0])))
        # A column or a variable called `scale` must not hide the transform.
        if not isinstance(node.func, ast.Name):
            if hints.for_call(name):
                raise self._unknown_call(name)
            node.func = self.visit(node.func)
        elif callable(self._offered.get(name)):
            self._borrow(name)
        elif not self._is_provided(name):
            raise self._unknown_call(name)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name not in self.context:
            self._check_arguments(ast.unparse(node.func), node)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted in self._headers:
            return self._column(dotted)
        if isinstance(node.value, ast.Name):
            root = node.value.id
            if root in ("np", "contr"):
                return node
            if self._offered.get(root, np if root == "numpy" else None) is np:
                return ast.Attribute(ast.Name("np", ast.Load()), node.attr, ast.Load())
            if not (root in self._headers or root in self._offered or self._is_provided(root)):
                hints.require_column(dotted if node.attr in self._headers else root, self._headers)
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """Refuse ``g[t]`` between two columns, which would pick rows of g."""
        written = ast.unparse(node.value), ast.unparse(node.slice).strip("[]()")
        self.generic_visit(node)
        keys = list(ast.walk(node.slice))
        # A condition may pick rows, as in np.mean(x[d == 1]).
        is_condition = any(
            isinstance(key, ast.Compare | ast.Invert) or getattr(key, "attr", "") in _CONDITIONS
            for key in keys
        )
        columns = set(self.aliases.values())
        by_column = any(getattr(key, "id", None) in columns for key in keys) and not is_condition
        # Labels may be looked up in what a method gives, as in x.groupby(g).mean()[g].
        inside = list(ast.walk(node.value))
        is_method = any(
            isinstance(n, ast.Attribute) and ast.unparse(n.value) != "np" for n in inside
        )
        if by_column and not is_method and any(getattr(n, "id", None) in columns for n in inside):
            group, slope = written
            term = slope if slope.isidentifier() else f"I({slope})"
            raise DataError(
                f"{group}[{slope}] would pick rows of {group!r} by the values of {slope!r}; for a "
                f"slope by group, write it after the bar, or as C({group}) + C({group}):{term}"
            )
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        if self._means_column(node.id):
            return self._column(node.id)
        if node.id in self._offered:
            self._borrow(node.id)
        elif not self._is_provided(node.id):
            hints.require_column(node.id, self._headers)
        return node

    def _means_column(self, name: str) -> bool:
        """Return whether a name is a column. One that differs in case yields to a variable."""
        other = name in self._offered and not callable(self._offered[name])
        other = other or name in ("Treatment", "np", "contr")
        return name in self._headers.exact or (name in self._headers and not other)

    def _is_provided(self, name: str) -> bool:
        return name in transforms() or name in self._bound or hasattr(builtins, name)

    def _borrow(self, name: str) -> None:
        """Put a caller's object in ``context``; a library's function yields to our transform."""
        value = self._offered[name]
        documented = name in transforms() or name == "abs"
        if documented and callable(value) and _is_imported(value):
            return
        if value is not transforms().get(name, self):
            masked_array = isinstance(value, np.ma.MaskedArray)
            self.context[name] = value.astype(float).filled(np.nan) if masked_array else value

    def _column(self, name: str) -> ast.Name:
        hints.require_column(name, self._headers)
        return ast.Name(self.aliases.setdefault(name, f"_column{len(self.aliases)}"), ast.Load())

    def _unknown_call(self, name: str) -> DataError:
        hint = hints.for_call(name) or (
            f"write np.{name}"
            if hasattr(np, name)
            else "use a NumPy function such as np.log, or a transform such as C, I, scale or bs"
        )
        return DataError(f"the formula calls {name!r}, which is not known; {hint}")

    def _check_arguments(self, name: str, node: ast.Call) -> None:
        """Refuse arguments that NumPy would overwrite, or that make too many columns."""
        function = getattr(np, name[3:], None) if name.startswith("np.") else transforms().get(name)
        # NumPy would write the result into a further argument.
        if isinstance(function, np.ufunc) and len(node.args) > function.nin:
            raise DataError(
                f"in {self._text!r}, {name} takes only {function.nin} of its {len(node.args)} "
                "arguments; nest the calls, or write np.log(x) / np.log(base) for another base"
            )
        if name in _BASES:
            sizes = node.args[1:2] + [k.value for k in node.keywords if k.arg in ("df", "degree")]
            for size in (n.value for n in sizes if isinstance(n, ast.Constant)):
                if isinstance(size, int | float) and size > MAX_COLUMNS:
                    raise DataError(
                        f"{self._text!r} makes at least {size:,} columns, and the limit for the "
                        f"whole model is {MAX_COLUMNS:,}"
                    )
        if name == "unit_mean":
            calls = (n for n in ast.walk(node) if isinstance(n, ast.Call) and n is not node)
            inner = {ast.unparse(call.func) for call in calls}
            units = [n.id for n in node.args[1:] if isinstance(n, ast.Name)]
            if len(node.args) != 2 or not units or units[0] not in self.aliases.values():
                raise DataError(f"write {self._text!r} as unit_mean(x, id), with id a column")
            if inner & (_BASES | {"center", "scale", "standardize", "unit_mean"}):
                raise DataError(f"in {self._text!r}, put the transform outside unit_mean(...)")


def _is_literal(node: ast.expr) -> bool:
    """Return whether a node is a column's label: a constant, or a tuple of them."""
    parts = node.elts if isinstance(node, ast.Tuple) else [node]
    return all(isinstance(part, ast.Constant) for part in parts)


def _is_imported(value: Any) -> bool:
    """Return whether a function is a library's, as patsy's ``center`` is, not the caller's."""
    name = getattr(value, "__module__", None) or type(value).__module__
    if name.partition(".")[0] in sys.stdlib_module_names - {"functools"}:
        return True
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    folders = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
    return name != "__main__" and (path.startswith(folders) or "-packages" in path)


def unstorable_part(node: ast.AST, values: Container[str]) -> str | None:
    """Return the first part that is unsafe to store; ``values`` are the names allowed."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        allowed = "__" not in node.id and (node.id in values or node.id in STORABLE_TRANSFORMS)
    elif isinstance(node, ast.Attribute) and ast.unparse(node).count(".") == 2:
        root, accessor, part = ast.unparse(node).split(".")
        allowed = root.startswith("_column") and root in values
        allowed, children = allowed and accessor == "dt" and part in _DATE_PARTS, []
    elif isinstance(node, ast.Attribute):
        root = node.value.id if isinstance(node.value, ast.Name) else ""
        allowed = root not in values and node.attr in _ATTRIBUTES.get(root, ())
        children = []
    elif isinstance(node, ast.Call):
        allowed = isinstance(node.func, ast.Name | ast.Attribute)
    elif isinstance(node, ast.keyword):
        allowed = node.arg not in (None, "out", "copy") and not str(node.arg).startswith("_")
    elif isinstance(node, ast.BinOp):
        allowed = not isinstance(node.op, ast.MatMult)
    else:
        allowed = isinstance(node, _CONTAINERS + _LEAVES)
    if not allowed:
        return ast.unparse(node) or type(node).__name__
    return next(filter(None, (unstorable_part(child, values) for child in children)), None)
