"""What a stored formula may do."""

import ast
from collections.abc import Container

TRANSFORMS = frozenset(
    {"C", "I", "Treatment", "abs", "bs", "cc", "center", "cr", "cs", "exp", "exp2", "log"}
    | {"log10", "log2", "poly", "scale", "standardize", "days", "unit_mean"}
)
NUMPY = frozenset(
    {"abs", "absolute", "arccos", "arcsin", "arcsinh", "arctan", "arctanh", "cbrt", "ceil"}
    | {"clip", "cos", "cosh", "digitize", "exp", "exp2", "expm1", "floor", "isfinite", "isin"}
    | {"isnan", "log", "log10", "log1p", "log2", "logical_and", "logical_not", "logical_or"}
    | {"maximum", "minimum", "nan_to_num", "power", "round", "sign", "sin", "sinh", "sqrt"}
    | {"square", "tan", "tanh", "where", "e", "inf", "nan", "pi"}
)
DATE_PARTS = frozenset({"year", "quarter", "month", "day", "dayofweek", "dayofyear", "hour"})
_ATTRIBUTES = {"np": NUMPY, "contr": frozenset({"treatment"})}
_ATTRIBUTES["_python"] = frozenset({"plus", "xor", "negative", "str"})
_CONTAINERS = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)
_LEAVES = (ast.Constant, ast.Load, ast.operator, ast.unaryop, ast.cmpop)


def objection(node: ast.AST, values: Container[str]) -> str | None:
    """The first part of ``node`` that is not allowed. ``values`` name columns and constants."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        allowed = "__" not in node.id and (node.id in values or node.id in TRANSFORMS)
    elif isinstance(node, ast.Attribute) and ast.unparse(node).count(".") == 2:
        root, accessor, part = ast.unparse(node).split(".")
        allowed = root.startswith("_column") and root in values
        allowed, children = allowed and accessor == "dt" and part in DATE_PARTS, []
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
    return next(filter(None, (objection(child, values) for child in children)), None)
