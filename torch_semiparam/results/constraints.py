"""From the text of linear constraints to ``R β = r``.

Names become aliases, and the rest is read as Python's arithmetic. (formulaic's constraint parser
takes ``a = b = 0`` for one equation, and refuses ``a = -b`` and ``1e-3``.)
"""

from __future__ import annotations

import ast
import difflib
import itertools
import re

import numpy as np

from torch_semiparam.errors import DataError, listing
from torch_semiparam.results.fitted import Fitted

# A linear form: the multiplier of each column, and under None the constant.
Form = dict[int | None, float]


def parse_constraints(
    fit: Fitted, texts: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """Return the columns that are mentioned, R on those, r, and the hypothesis in words."""
    absorbed = fit.layout.absorbed if fit.wide else ()
    groups = fit.coefficient_groups
    forms, nulls = [], []
    unlisted = {_squeezed(name) for term in absorbed for name in (term, term[2:-1])}
    for text in texts:
        if _squeezed(text).removesuffix("=0") in unlisted and text not in groups:
            raise DataError(
                f"{text!r} is a fixed effect with too many levels to test; a Wald test needs their "
                "covariance, which a model this wide does not keep"
            )
        found, null = _parse(fit, groups, text)
        forms += found
        nulls.append(null)
    columns = sorted({column for form in forms for column in form if column is not None})
    place = {column: position for position, column in enumerate(columns)}
    matrix = np.zeros((len(forms), len(columns)))
    for row, form in zip(matrix, forms, strict=True):
        for column, value in form.items():
            if column is not None:
                row[place[column]] = value
    targets = np.array([-form.get(None, 0.0) for form in forms])
    return np.array(columns, dtype=np.int64), matrix, targets, " and ".join(nulls)


def aliased(groups: dict[str, list[int]], text: str) -> tuple[str, dict[str, list[int]]]:
    """Replace the names in ``text`` by Python identifiers; return it, and each one's columns."""
    key = _squeezed(text)
    mentioned = sorted((n for n in groups if _squeezed(n) in key), key=len, reverse=True)
    pattern = "|".join(f"({_spelling(name)})" for name in mentioned) or "(?!)"
    plain = re.sub(rf"(?<![\w.])(?:{pattern})(?![\w.])", lambda m: f"_{m.lastindex}", text)
    aliases = {f"_{place}": groups[name] for place, name in enumerate(mentioned, 1)}
    return plain.replace("`", "").replace("−", "-"), aliases


def unknown_name(fit: Fitted, groups: dict[str, list[int]], text: str) -> str:
    """Return a hint for a text that could not be read."""
    words = [word for word in re.split(r"[\s=,+*/-]+", text) if word.strip("()") not in groups]
    near = [match for word in words for match in difflib.get_close_matches(word, groups, 1)]
    return f"did you mean {near[0]!r}?" if near else f"the terms are {listing(fit.terms, 12)}"


def _squeezed(text: str) -> str:
    return "".join(text.replace("`", "").split())


def _parse(fit: Fitted, groups: dict[str, list[int]], text: str) -> tuple[list[Form], str]:
    """Return the linear forms that ``text`` sets to 0, and its meaning in words."""
    key = _squeezed(text)
    whole = text if text in groups else next((n for n in groups if _squeezed(n) == key), None)
    if whole is not None:
        columns = groups[whole]
        null = f"{whole} = 0" if len(columns) == 1 else f"all coefficients of {whole} are 0"
        return [{column: 1.0} for column in columns], null

    plain, aliases = aliased(groups, text)
    if re.search("[<>≤≥≠]|!=", plain):
        raise DataError(f"{text!r} is an inequality; a Wald test is of equations, as 'x1 = 2*x2'")
    forms: list[Form] = []
    try:
        for equation in _equations(plain):
            sides = [_side(side.strip(), aliases) for side in re.split("==?", equation)]
            members = [form for side in sides for form in side] + [{}] * (len(sides) == 1)
            forms += [_sum(left, right, -1) for left, right in itertools.pairwise(members)]
        if not all(set(f) - {None} and np.isfinite(list(f.values())).all() for f in forms):
            raise ValueError(text)
    except (SyntaxError, LookupError, ValueError, ArithmeticError, RecursionError):
        raise DataError(
            f"{text!r} is not a coefficient, a term, or a linear equation in coefficients such as "
            f"'x1 = 2*x2'; {unknown_name(fit, groups, text)}"
        ) from None
    return forms, text if "=" in plain else f"{text} = 0"


def _equations(text: str) -> list[str]:
    """Split a list such as ``a = 0, b = 0``, ``a = 0 and b = 0`` or ``(a = 0) (b = 0)``."""
    parts = [part.strip() for part in re.split(r"[,;&]|\band\b|(?<=\))\s*(?=\()", text)]
    return [part[1:-1] if _is_enclosed(part) else part for part in parts]


def _is_enclosed(text: str) -> bool:
    depths = list(itertools.accumulate((c == "(") - (c == ")") for c in text))
    return len(text) > 2 and depths[-1] == 0 and all(depths[:-1])


def _spelling(name: str) -> str:
    """Return a pattern for ``name`` with any spacing; one like a number needs backticks."""
    if re.fullmatch(r"[\d.+-]*", name):
        return f"`{re.escape(name)}`"
    return r"[\s`]*".join(map(re.escape, re.findall(r"\w+|[^\s`]", name)))


def _side(text: str, aliases: dict[str, list[int]]) -> list[Form]:
    """Read one side of an equation; a lone term, as in ``C(g) = 0``, gives all its columns."""
    if text in aliases:
        return [{column: 1.0} for column in aliases[text]]
    return [_linear(ast.parse(text, mode="eval").body, aliases)]


def _linear(node: ast.expr, aliases: dict[str, list[int]]) -> Form:
    match node:
        case ast.Constant(value=int() | float() as value):
            return {None: float(value)}
        case ast.Name(id=name):
            (column,) = aliases[name]
            return {column: 1.0}
        case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign):
            return _sum({}, _linear(node.operand, aliases), _sign(sign))
        case ast.BinOp(op=operator):
            left, right = _linear(node.left, aliases), _linear(node.right, aliases)
            if isinstance(operator, ast.Add | ast.Sub):
                return _sum(left, right, _sign(operator))
            if isinstance(operator, ast.Mult) and set(left) == {None}:
                return _sum({}, right, left[None])
            if isinstance(operator, ast.Mult | ast.Div) and set(right) == {None}:
                times = right[None] if isinstance(operator, ast.Mult) else 1 / right[None]
                return _sum({}, left, times)
    raise ValueError("not linear")


def _sign(operator: ast.AST) -> int:
    return -1 if isinstance(operator, ast.Sub | ast.USub) else 1


def _sum(left: Form, right: Form, times: float) -> Form:
    """Return ``left + times · right``."""
    return {key: left.get(key, 0.0) + times * right.get(key, 0.0) for key in left | right}
