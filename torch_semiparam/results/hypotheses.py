"""Wald tests, and the test of a parametric link."""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from torch_semiparam.data.dataset import Dataset
from torch_semiparam.errors import DataError, listing
from torch_semiparam.inference.specification import score_test
from torch_semiparam.results.fitted import Fitted

_SINGULAR = 1e-12


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A χ² test of the hypothesis ``null``."""

    null: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        verdict = "rejected" if self.pvalue < 0.05 else "not rejected"
        pvalue = "p < 0.0001" if self.pvalue < 1e-4 else f"p = {self.pvalue:.4f}"
        return (
            f"The hypothesis that {self.null} is {verdict} at the 5% level: "
            f"chi2({self.df}) = {self.statistic:,.2f}, {pvalue}."
        )


def specification_test(table: Dataset, family: str) -> HypothesisTest:
    with table:
        if (kind := table.report.kind) != "binary":
            raise DataError(
                f"{family} is for a binary outcome, and this one is {kind}; see plot_link"
            )
        return HypothesisTest(f"the link is {family}", *score_test(table.rows, family))


def wald_test(
    fit: Fitted, params: pd.Series, cov: pd.DataFrame, constraints: str | Sequence[str]
) -> HypothesisTest:
    fit.require_variance("test")
    texts = [constraints] if isinstance(constraints, str) else constraints
    if not np.iterable(texts) or not len(texts) or not all(isinstance(t, str) for t in texts):
        raise DataError("give a name, an equation such as 'x1 = 2*x2', or a list of them")
    matrices, targets, nulls = zip(*(_parse(fit, text) for text in texts), strict=True)
    matrix = np.vstack(matrices)
    gap = matrix @ params.to_numpy() - np.concatenate(targets)
    # The normalised coefficient is a known constant.
    matrix, covariance = matrix[:, 1:], cov.to_numpy()[1:, 1:]
    if not matrix.any(axis=1).all():
        raise DataError(
            f"a constraint involves no free coefficient: that of {params.index[0]!r} is fixed by "
            "the normalisation; to test it, normalise another covariate"
        )
    used = matrix.any(axis=0)
    if (lost := used & np.isnan(covariance.diagonal())).any():
        raise DataError(f"{listing(params.index[1:][lost])}: not identified, so not testable")

    # In standard errors and with rows of unit length, so that ranks do not depend on units.
    errors = np.sqrt(covariance.diagonal()[used]).clip(1e-150)
    correlation = covariance[np.ix_(used, used)] / errors / errors[:, None]
    lengths = np.linalg.norm(matrix[:, used] * errors, axis=1)
    matrix, gap = matrix[:, used] * errors / lengths[:, None], gap / lengths
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    df = int((sizes > _SINGULAR * sizes[0]).sum())
    distinct = gap @ left[:, :df]
    if np.linalg.norm(gap - left[:, :df] @ distinct) > 1e-8 * (np.linalg.norm(gap) + 1):
        raise DataError("the constraints contradict each other; leave one out")
    variances, directions = np.linalg.eigh(right[:df] @ correlation @ right[:df].T)
    if variances[0] <= _SINGULAR * variances[-1]:
        raise DataError(
            f"the covariance of these {df:,} constraints is singular, as when there are too few "
            "clusters or the term is nested in them; test fewer at a time"
        )
    statistic = ((distinct / sizes[:df] @ directions) ** 2 / variances).sum()
    return HypothesisTest(" and ".join(nulls), float(statistic), df)


def _squeezed(text: str) -> str:
    return re.sub(r"[\s`]", "", text)


def _parse(fit: Fitted, text: str) -> tuple[np.ndarray, np.ndarray, str]:
    """The rows and right-hand sides that ``text`` stands for, and its meaning in words."""
    names = fit.record.names
    groups = {**fit.terms, **{name: [column] for column, name in enumerate(names)}}
    spellings = {_squeezed(name): name for name in groups}
    found = text if text in groups else spellings.get(key := _squeezed(text))
    if found := found or spellings.get(f"C({key})"):
        columns = groups[found]
        matrix = np.zeros((len(columns), len(names)))
        matrix[range(len(columns)), columns] = 1
        null = f"{found} = 0" if len(columns) == 1 else f"all coefficients of {found} are 0"
        return matrix, np.zeros(len(columns)), null

    # formulaic would read a name such as C(g)[T.b] or a:b as operators, so each gets an alias.
    mentioned = sorted((n for n in names if _squeezed(n) in _squeezed(text)), key=len, reverse=True)
    aliases = [f"coefficient_{place}" for place in range(len(mentioned))]
    pieces = (map(re.escape, re.findall(r"\w+|[^\s`]", name)) for name in mentioned)
    pattern = "|".join("(" + r"[\s`]*".join(piece) + ")" for piece in pieces) or "(?!)"
    aliased = re.sub(
        rf"(?<![\w.])(?:{pattern})(?![\w.])", lambda m: aliases[(m.lastindex or 0) - 1], text
    )
    try:
        parsed = LinearConstraints.from_spec(aliased.replace("`", ""), aliases)
        if not parsed.n_constraints or not np.isfinite(parsed.constraint_matrix).all():
            raise ValueError(text)
    except (FormulaicError, LookupError, ValueError, TypeError, RuntimeError, ArithmeticError):
        words = [word for word in re.split(r"[\s=,+*/-]+", text) if word and word not in groups]
        near = [match for word in words for match in difflib.get_close_matches(word, groups, 1)]
        hint = f"did you mean {near[0]!r}?" if near else f"the terms are {listing(fit.terms, 12)}"
        raise DataError(
            f"{text!r} is not a coefficient, a term, or a linear equation in coefficients such as "
            f"'x1 = 2*x2'; {hint}"
        ) from None
    matrix = np.zeros((parsed.n_constraints, len(names)))
    matrix[:, [names.index(name) for name in mentioned]] = parsed.constraint_matrix
    return matrix, parsed.constraint_values, text if "=" in aliased else f"{text} = 0"
