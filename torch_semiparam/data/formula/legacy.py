"""Translating a formula that version 0.1 stored into one that means the same today.

That version evaluated plain Python: ``^`` was XOR, a sum of booleans their OR, and a date in quotes
text. A factor keeps its name, and gains an ``expression`` that spells such operations out.
"""

from __future__ import annotations

import ast
from collections.abc import Container, Mapping
from typing import Any

from torch_semiparam.data.columns.levels import is_date
from torch_semiparam.data.formula.parsing import parse_outcome
from torch_semiparam.data.formula.syntax import parse_expression, split

# Marks a function of the caller's, which then won over a transform of the same name.
GIVEN = "_given_"


def upgraded(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a stored `Encoding` in today's terms; a later version's is returned as it is."""
    entries = saved["factors"]
    if saved["formula"] is None or all(
        "expression" in e or e.get("released") is False for e in entries
    ):
        return saved
    factors, spelt = [], {}
    for entry in entries:
        text, needs = entry["text"], entry["needs"]
        expression = None if entry["lookup"] else _translated(text, needs)
        factors.append({**entry, "expression": expression, "needs": [GIVEN + n for n in needs]})
        spelt[text] = f"`{text}`" if entry["lookup"] else f"{{{expression}}}"
    # Every term is written out, since "." and value labels no longer give the same columns.
    layout = saved["layout"]
    spelt |= {
        text: f"C({spelt[text]}, None)" for text, _ in layout["levels"] if spelt[text][0] == "`"
    }
    terms: dict[str, str] = {}
    for term, parts in [*layout["dense"], *layout["coded"]]:
        terms[term] = max(terms.get(term, ""), ":".join(spelt[part[0]] for part in parts), key=len)
    outcome = split(saved["formula"], "~")[0].strip()
    if not parse_outcome(saved["formula"])[1]:
        outcome = f"{{{_translated(outcome.removeprefix('{').removesuffix('}'), ())}}}"
    return {**saved, "factors": factors, "formula": f"{outcome} ~ {' + '.join(terms.values())}"}


def _translated(text: str, needs: Container[str]) -> str:
    return ast.unparse(_Translation(needs).visit(parse_expression(text)))


class _Translation(ast.NodeTransformer):
    """Calls of bare names stay in place, since a transform's state is stored by that place."""

    def __init__(self, needs: Container[str]) -> None:
        self._needs = needs

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = {ast.Add: "plus", ast.BitXor: "xor"}.get(type(node.op))
        return node if name is None else _python(name, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _python("negative", node.operand) if isinstance(node.op, ast.USub) else node

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return _python("str", node) if is_date(node.value) else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        return node if ast.unparse(node.func) == "Q" else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = GIVEN + node.id if node.id in self._needs else node.id
        return ast.Name("_tenth_power" if name == "exp10" else name, ast.Load())


def _python(name: str, *arguments: ast.expr) -> ast.Call:
    function = ast.Attribute(ast.Name("_python", ast.Load()), name, ast.Load())
    return ast.Call(function, list(arguments), [])
