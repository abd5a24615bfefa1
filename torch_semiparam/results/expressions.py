"""Smooth expressions in the coefficients, such as a willingness to pay. No text is run as code."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.errors import DataError, listing
from torch_semiparam.results.coefficients import coefficient_table
from torch_semiparam.results.constraints import aliased, unknown_name
from torch_semiparam.results.estimates import Estimates
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.summary import caption

_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_FUNCTIONS = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "tanh", "sigmoid")


def hypothesis(fit: Fitted, expressions: str | Sequence[str], alpha: float) -> Estimates:
    """Estimate smooth functions of the coefficients, with errors by the delta method."""
    fit.require_variance("standard error")
    texts = [expressions] if isinstance(expressions, str) else expressions
    if not np.iterable(texts) or not len(texts) or not all(isinstance(t, str) for t in texts):
        raise DataError("give an expression in the coefficients, such as 'time / price', or a list")
    values, gradients = zip(*(differentiate(fit, text) for text in texts), strict=True)
    columns = np.array(sorted({column for own in gradients for column in own}), np.int64)
    jacobian = np.array([[own.get(column, 0.0) for column in columns] for own in gradients])
    unknown = np.isnan(fit.std_errors(columns)) & ~fit.is_fixed(columns)
    if unknown.any():
        raise DataError(f"{listing(fit.names(columns[unknown]))}: no standard error, so not usable")
    covariance = jacobian @ np.nan_to_num(fit.covariance(columns)) @ jacobian.T
    df = np.where(jacobian != 0, fit.degrees.of_columns(columns), np.inf).min(1, initial=np.inf)
    index = pd.Index(texts, name="term")
    around = caption(fit, "Functions of the coefficients", alpha, [], [])
    return Estimates.of_combinations(index, np.array(values), covariance, df, around)


def exponentials(fit: Fitted, family: str, title: str, alpha: float) -> Estimates:
    """Return ``exp(b)`` for each covariate. Tests and intervals are those of b, carried over."""
    if fit.record.method not in (family, f"o{family}") or fit.record.normalised:
        raise DataError(f"{title.lower()} need method={family!r} and normalize=False")
    table = coefficient_table(fit, fit.covariates, alpha).rename(columns={"coef": "estimate"})
    ends = ["estimate", "lower", "upper"]
    table[ends] = np.exp(table[ends])
    table["std_error"] *= table["estimate"]
    return Estimates.of(table.rename_axis("term"), caption(fit, title, alpha, [], []))


def differentiate(fit: Fitted, text: str) -> tuple[float, dict[int, float]]:
    """Return an expression's value, and its derivative in each column that it mentions.

    An equation ``a = b`` stands for ``a − b``.
    """
    groups = fit.coefficient_groups
    plain, aliases = aliased(groups, text)
    left, *right = plain.replace("^", "**").replace("==", "=").split("=")
    columns = sorted({own[0] for own in aliases.values() if len(own) == 1})
    point = torch.tensor(fit.coefficients[columns], requires_grad=True)
    names = {k: point[columns.index(own[0])] for k, own in aliases.items() if len(own) == 1}
    try:
        with torch.enable_grad():
            first, *second = (
                _evaluate(ast.parse(s.strip(), mode="eval").body, names) for s in [left, *right]
            )
            if len(second) > 1 or not (value := first - sum(second)).requires_grad:
                raise ValueError(text)
            (gradient,) = torch.autograd.grad(value, point)
    except (SyntaxError, LookupError, ValueError, OverflowError, RecursionError, MemoryError):
        raise DataError(
            f"{listing([text])} is not an expression in single coefficients, numbers, + - * / ** "
            f"and {', '.join(_FUNCTIONS)}; {unknown_name(fit, groups, text)}"
        ) from None
    if not (value.isfinite() and gradient.isfinite().all()):
        raise DataError(f"{text!r} is undefined at the estimates, or has no derivative there")
    return value.item(), {j: own for j, own in zip(columns, gradient.tolist(), strict=True) if own}


def _evaluate(node: ast.expr, names: Mapping[str, Tensor]) -> Tensor:
    match node:
        case ast.Constant(value=int() | float() as number):
            return torch.tensor(float(number), dtype=torch.float64)
        case ast.Name(id=name):
            return names[name]
        case ast.UnaryOp():
            return _OPERATORS[type(node.op)](_evaluate(node.operand, names))
        case ast.BinOp():
            return _OPERATORS[type(node.op)](
                *(_evaluate(n, names) for n in (node.left, node.right))
            )
        case ast.Call(args=[argument], keywords=[]):
            if (function := ast.unparse(node.func).removeprefix("np.")) in _FUNCTIONS:
                return getattr(torch, function)(_evaluate(argument, names))
    raise ValueError("not a smooth expression")
