"""From the text of a formula to its outcome, terms, fixed effects and instruments."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch_semiparam.data.columns.headers import Headers
from torch_semiparam.data.formula import hints
from torch_semiparam.data.formula.syntax import Syntax, masked, split
from torch_semiparam.data.formula.terms import Term, by_factors
from torch_semiparam.errors import DataError

if TYPE_CHECKING:
    from torch_semiparam.data.formula.algebra import Algebra


@dataclass(frozen=True)
class Parsed:
    """A formula without its intercept.

    Attributes:
        terms: all but the instruments, by degree; ``after_bar`` and ``endogenous`` are among them.
        lookups: the factors that are bare names.
        warnings: see `Algebra`; ``ratios`` likewise.
    """

    outcome: str
    terms: tuple[Term, ...]
    lookups: frozenset[str]
    after_bar: tuple[Term, ...]
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    warnings: tuple[str, ...]
    ratios: tuple[tuple[Term, str], ...]

    @property
    def factors(self) -> list[str]:
        return factors_of(self.terms)


def factors_of(terms: Iterable[Term]) -> list[str]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def parse(
    formula: str,
    columns: Headers | Iterable[str],
    context: Mapping[str, Any] | None = None,
    *,
    spare: Callable[[set[str]], Iterable[str]] = lambda named: (),
) -> Parsed:
    """Parse ``formula``.

    Args:
        columns: ``.`` stands for those that the formula gives no other role.
        spare: gives more to leave out of ``.``, from those that the formula names.
    """
    if not isinstance(formula, str) or "~" not in formula.lstrip(" ~"):
        raise DataError(f"the formula must look like 'y ~ x1 + x2', but is {formula!r}")
    headers, others = Headers.of(columns), list[str]()

    def dot(algebra: Algebra) -> list[str]:
        taken = set()
        for text in others:
            own = (
                [text] if text in algebra.lookups else Syntax(text, headers, context or {}).aliases
            )
            taken |= set(map(headers.find, own))
        spelt = {header: name for name in algebra.names if (header := headers.find(name))}
        taken.update(spare(set(spelt)))
        return [spelt.get(header, header) for header in headers.columns if header not in taken]

    algebra = _algebra(formula, headers, dot)
    left, right, effects, stages = _sections(formula)
    effects = re.sub(r"(`[^`]+`)(?=\[)", r"C(\1)", effects)  # so that `a b`[t] is one token
    trees = [algebra.parse(text) for text in (left, right, effects)]
    stage_trees = [[algebra.parse(text) for text in stage] for stage in stages]
    outcome = _outcome(formula, algebra.expand(trees[0]))
    others.append(outcome)
    endogenous, instruments = (
        _distinct(term for stage in stage_trees for term in algebra.expand(stage[side]))
        for side in (0, 1)
    )
    after_bar = algebra.expand(trees[2], after_bar=True)
    others += factors_of(endogenous + instruments)
    others += [f for f in factors_of(after_bar) if re.fullmatch(r"C\((\w+|`[^`]*`)\)", f)]
    terms = _distinct([*algebra.expand(trees[1]), *endogenous, *after_bar])
    if not terms:
        raise DataError(f"the formula {formula!r} has no covariate to the right of '~'")
    if outcome in factors_of(terms + instruments):
        raise DataError(f"the outcome {outcome!r} is also a covariate; remove it from the right")
    if stages and not (endogenous and instruments):
        raise DataError(
            f"the formula {formula!r} needs a regressor and an instrument, as in y ~ x + [e ~ q]"
        )
    spelling = by_factors(terms)
    return Parsed(
        outcome,
        tuple(sorted(terms, key=len)),
        frozenset(algebra.lookups),
        tuple(spelling[frozenset(term)] for term in after_bar),
        tuple(spelling[frozenset(term)] for term in endogenous),
        tuple(sorted(instruments, key=len)),
        tuple(dict.fromkeys(algebra.warnings)),
        tuple(algebra.ratios),
    )


def parse_outcome(formula: str) -> tuple[str, bool]:
    """Parse the outcome alone; return its text, and whether it is a bare name."""
    algebra = _algebra(formula, Headers(()), lambda _: [])
    outcome = _outcome(formula, algebra.expand(algebra.parse(_sections(formula)[0])))
    return outcome, outcome in algebra.lookups


def _algebra(formula: str, headers: Headers, dot: Callable[[Algebra], list[str]]) -> Algebra:
    # Imported late, since a loaded model predicts without formulaic's parser.
    from torch_semiparam.data.formula.algebra import Algebra

    return Algebra(formula, headers, dot)


def _outcome(formula: str, terms: list[Term]) -> str:
    if len(terms) != 1 or len(terms[0]) != 1:
        raise DataError(
            f"the formula {hints.shortened(formula)!r} must have one outcome to the left of '~'; "
            "put arithmetic inside I(...), as in I(y / n)"
        )
    return terms[0][0]


def _distinct(terms: Iterable[Term]) -> list[Term]:
    return list(by_factors(terms).values())


def _sections(formula: str) -> tuple[str, str, str, list[list[str]]]:
    """Split a formula into outcome, covariates, fixed effects, and each ``e ~ q``."""
    left, *rest = split(formula, "~")
    parts = split("~".join(rest), "|")
    stages = [parts.pop()] if len(parts) > 1 and len(split(parts[-1], "~")) > 1 else []
    for place, part in enumerate(parts):
        sums = split(part, "+")
        for position, text in enumerate(sums):
            bracket = re.match(r"\s*[\[(](.*)[\])]\s*(-\s*1\s*)?$", masked(text), re.DOTALL)
            if bracket and len(split(inner := text[slice(*bracket.span(1))], "~")) > 1:
                stages.append(inner)
                sums[position] = "1"
        parts[place] = "+".join(sums)
    if len(parts) > 2:
        raise DataError(
            f"the formula {hints.shortened(formula)!r} has more than one '|'; write y ~ x | a + b, "
            "or y ~ x | a + b | e ~ q with instruments, and pass clusters as cluster="
        )
    pairs = [split(stage, "~") for stage in stages]
    if not rest or any(len(pair) != 2 for pair in pairs) or len(split("+".join(parts), "~")) > 1:
        raise hints.unparsed(formula, "=", "a ~ is out of place")
    return left, parts[0], parts[1] if len(parts) > 1 else "1", pairs
