"""The Python syntax of a factor: which of its names are columns, and which the caller's."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Mapping, Sequence
from typing import Any

from formulaic.transforms import TRANSFORMS

from torch_semiparam.data.columns.types import unknown_column
from torch_semiparam.errors import DataError

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


class Syntax(ast.NodeTransformer):
    """``tree`` is the expression with each column, however it was spelt, under an alias.

    ``aliases`` maps the columns to these, and ``context`` holds the caller's objects in use.
    """

    def __init__(self, text: str, columns: Sequence[str], context: Mapping[str, Any]) -> None:
        self.aliases: dict[str, str] = {}
        self.context: dict[str, Any] = {}
        self._columns, self._offered = columns, context
        source = _QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", text)
        try:
            tree = ast.parse(source.strip(), mode="eval")
        except (SyntaxError, ValueError, RecursionError) as error:
            raise DataError(f"{text!r} is not a valid expression: {error}") from None
        nodes = list(ast.walk(tree))
        self._bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        self.tree: ast.Expression = ast.fix_missing_locations(self.visit(tree))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        # A column or a variable called `scale` must not hide the transform.
        if callable(self._offered.get(name)):
            self._borrow(name)
        elif not self._is_provided(name):
            raise DataError(
                f"the formula calls {name!r}, which is not known; use a NumPy function such as "
                "np.log, or a transform such as C, I, scale, poly or bs"
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted in self._columns:
            return self._column(dotted)
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        if node.id in self._columns:
            return self._column(node.id)
        if node.id in self._offered:
            self._borrow(node.id)
        elif not self._is_provided(node.id):
            raise unknown_column(node.id, self._columns)
        return node

    def _is_provided(self, name: str) -> bool:
        return name in TRANSFORMS or name in self._bound or hasattr(builtins, name)

    def _borrow(self, name: str) -> None:
        if name not in TRANSFORMS or self._offered[name] is not TRANSFORMS[name]:
            self.context[name] = self._offered[name]

    def _column(self, name: str) -> ast.Name:
        if name not in self._columns:
            raise unknown_column(name, self._columns)
        return ast.Name(self.aliases.setdefault(name, f"_column{len(self.aliases)}"), ast.Load())
