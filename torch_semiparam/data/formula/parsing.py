"""From the text of a formula to its outcome and terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from keyword import iskeyword
from typing import Any

import pandas as pd
from formulaic import Formula, model_matrix
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from torch_semiparam.errors import DataError

Term = tuple[str, ...]
# The factors of one product, each with whether its baseline is left out.
Scope = tuple[tuple[str, bool], ...]


@dataclass(frozen=True)
class Parsed:
    """A formula without its intercept. ``lookups`` are the factors that are bare names."""

    outcome: str
    terms: tuple[Term, ...]
    lookups: frozenset[str]
    after_bar: tuple[Term, ...] = ()

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))


def parse(formula: str, columns: Sequence[str]) -> Parsed:
    """Parse ``formula``, in which ``.`` stands for the rest of ``columns``."""
    if not isinstance(formula, str) or "~" not in formula.lstrip(" ~"):
        raise DataError(f"the formula must look like 'y ~ x1 + x2', but is {formula!r}")
    return _parse(formula, tuple(columns))


@lru_cache(maxsize=32)
def _parse(formula: str, columns: tuple[str, ...]) -> Parsed:
    try:
        text = _join_effects(formula)
        parsed: Any = Formula(text, _context={"__formulaic_variables_available__": columns})
        left, right = parsed.lhs, parsed.rhs
    except (FormulaicError, SyntaxError, AttributeError, ValueError, IndexError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise DataError(
            f"the formula {formula!r} cannot be parsed ({cause}); write it as 'y ~ x1 + C(group)', "
            "and a name that holds spaces or is a Python keyword as Q('name')"
        ) from None
    parts = right if isinstance(right, tuple) else (right,)
    if isinstance(left, tuple) or len(left) != 1 or len(left[0].factors) != 1:
        raise DataError(f"the formula {formula!r} must have one outcome to the left of '~'")
    if len(parts) > 2:
        raise DataError(f"the formula {formula!r} has more than one '|'; write y ~ x | a + b")
    lookups = {f.expr for f in left[0].factors if f.eval_method.value == "lookup"}
    terms: dict[frozenset[str], Term] = {}
    after_bar = []
    for absorbed, part in enumerate(parts):
        for term in part:
            if str(term) == "1":
                continue
            factors = [_factor(factor, bool(absorbed), lookups) for factor in term.factors]
            known = terms.setdefault(frozenset(factors), tuple(factors))
            after_bar += [known] * absorbed
    if not terms:
        raise DataError(f"the formula {formula!r} has no covariate to the right of '~'")
    outcome = left[0].factors[0].expr
    if any(outcome in term for term in terms):
        raise DataError(f"the outcome {outcome!r} is also a covariate; remove it from the right")
    ordered = tuple(sorted(terms.values(), key=len))
    return Parsed(outcome, ordered, frozenset(lookups), tuple(dict.fromkeys(after_bar)))


def _join_effects(formula: str) -> str:
    """After the bar, fixest's ``a^b`` is ``a:b``; ``(a + b)^2`` stays a power."""
    text, after_bar = list(formula), False
    for token, following in pairwise(tokenize(formula)):
        if token.kind is Token.Kind.OPERATOR:
            after_bar = after_bar or "|" in token.token
            if after_bar and token.token == "^" and following.kind is not Token.Kind.VALUE:
                text[token.source_start or 0] = ":"
    return "".join(text)


def _factor(factor: Any, absorbed: bool, lookups: set[str]) -> str:
    text, method = factor.expr, factor.eval_method.value
    if method == "literal":
        raise DataError(f"the constant {text} cannot be part of a term; write I({text} * x)")
    if absorbed and not text.startswith("C("):
        quoted = method == "lookup" and (iskeyword(text) or not text.isidentifier())
        return f"C(`{text}`)" if quoted else f"C({text})"
    if method == "lookup":
        lookups.add(text)
    return text


@lru_cache(maxsize=32)
def scopes(terms: tuple[Term, ...], categorical: frozenset[str]) -> list[tuple[Term, Scope]]:
    """The products that formulaic builds for ``terms`` beside an intercept, with their terms."""
    if not any(len(term) > 1 and categorical.intersection(term) for term in terms):
        return [(term, tuple((f, f in categorical) for f in term)) for term in terms]
    # Rank reduction depends only on which factors are categorical, so two made-up rows show it.
    alias = {f: f"f{i}" for i, f in enumerate(dict.fromkeys(f for term in terms for f in term))}
    factor = {name: f for f, name in alias.items()}
    rows = {alias[f]: pd.Categorical([0, 1]) if f in categorical else [0.0, 1.0] for f in alias}
    text = " + ".join(":".join(alias[f] for f in term) for term in terms)
    matrix: Any = model_matrix(text, pd.DataFrame(rows), output="numpy", context={})
    return [
        (
            tuple(factor[f.expr] for f in entry.term.factors),
            tuple((factor[f.factor.expr], f.reduced) for f in scoped.factors),
        )
        for entry in matrix.model_spec.structure
        for scoped in entry.scoped_terms
        if scoped.factors
    ]
