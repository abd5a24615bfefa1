"""Multiplying out one side of a formula into terms.

formulaic tokenises and parses the text. Its operators are applied here, where an expansion can be
refused before it is made, and a term that vanishes can be seen.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from keyword import iskeyword
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.algos.tokens_to_ast import tokens_to_ast
from formulaic.parser.types import ASTNode, Token

from torch_semiparam.data.columns.headers import Headers
from torch_semiparam.data.formula import hints
from torch_semiparam.data.formula.syntax import masked, split
from torch_semiparam.data.formula.terms import MAX_COLUMNS, Term, Terms, by_factors
from torch_semiparam.errors import DataError

_RESOLVER = DefaultOperatorResolver()
_NUMBER = r"(?:-?\s*[\d.]+|\([-+*/\d.\s]+\))"
# A caret beside a number, but for `d ^ 1`, which may be meant to flip a dummy.
_POWER = re.compile(rf"\^(?=\s*{_NUMBER})(?!\s*1(?![\d.]))|(?<=[(*/+-]\d)\s*\^|(?<=\(10)\s*\^")
# fixest's g[t] and g[[t]]: the group, the second bracket if any, and the slopes.
_SLOPES = re.compile(r"([\w.]+|[\w.]+\([^\[\]]*\))\[(\[)?(.+)(?(2)\])\]")
_WORD = re.compile(r"`_*`|(?<![\w.])\w+(?![\w.])")
_KEYWORD = "_keyword_"  # put before a column named like a keyword, so that Python parses it
# The keywords that an expression can have a use for.
_OPERATORS = {"True", "False", "None", "and", "or", "not", "in", "is", "if", "else", "for"}
_OPERATORS |= {"lambda"}


class Algebra:
    """Expands the parts of one ``formula``; ``dot`` gives the names that ``.`` stands for.

    Attributes:
        lookups: the factors that are bare names.
        warnings: about terms that vanish or mean something else than they seem to.
        ratios: the factors of each ``a / b``, with the warning to give if all are numbers.
    """

    def __init__(self, formula: str, headers: Headers, dot: Callable[[Algebra], list[str]]) -> None:
        self._formula, self._headers, self._dot = formula, headers, dot
        self.lookups: set[str] = set()
        self.names: list[str] = []
        self.warnings: list[str] = []
        self.ratios: list[tuple[Term, str]] = []
        self._after_bar = self._dotted = False

    def parse(self, text: str) -> Any:
        """Parse one part of the formula to a tree, and add its bare names to ``names``."""
        text = f"1 + {text}"
        try:
            tokens = [self._restored(token, text) for token in tokenize(masked(text))]
            tree = tokens_to_ast(tokens, _RESOLVER)
        except DataError:
            raise
        except (FormulaicError, SyntaxError, ValueError, IndexError, RecursionError) as error:
            cause = hints.shortened(str(error).partition("\n")[0].rstrip("."))
            raise hints.unparsed(self._formula, masked(text), cause) from None
        self.names += [token.token for token in tokens if token.kind is Token.Kind.NAME]
        return tree

    def expand(self, tree: Any, *, after_bar: bool = False) -> list[Term]:
        self._after_bar = after_bar
        try:
            return list(self._terms(tree).values())
        except RecursionError:
            raise hints.unparsed(self._formula, "", "it is nested too deeply") from None

    def _restored(self, token: Token, text: str) -> Token:
        """Put a token's quoted text back, which was masked since formulaic counts brackets."""
        if token.token == ".":
            token.kind = Token.Kind.OPERATOR
        elif token.kind in (Token.Kind.NAME, Token.Kind.PYTHON, Token.Kind.VALUE):
            end = (token.source_end or 0) + 1
            token.token = text[end - len(token.token) : end]
        if token.kind is Token.Kind.PYTHON:
            written = code = token.token
            for caret in reversed(list(_POWER.finditer(masked(code)))):
                code = f"{code[: caret.start()]}**{code[caret.end() :]}"
            token.token = self._formatted(code)
            if code != written:
                self.warnings.append(
                    f"{written} was fitted as the power {token.token}; write it so, since in "
                    "Python ^ is the bitwise XOR"
                )
        return token

    def _formatted(self, code: str) -> str:
        """Respace code as formulaic does, hiding columns such as ``class`` that it refuses."""
        bare = masked(code)
        for word in reversed(list(_WORD.finditer(bare))):
            quoted = word[0].startswith("`")
            name = code[slice(*word.span())].strip("`") if quoted else word[0]
            if iskeyword(name) and (quoted or (name not in _OPERATORS and name in self._headers)):
                code = f"{code[: word.start()]}{_KEYWORD}{name}{code[word.end() :]}"
        return re.sub(rf"{_KEYWORD}(\w+)", r"`\1`", sanitize_python_code(code))

    def _terms(self, node: Any) -> Terms:
        """Expand a node, adding and removing the terms of a sum from left to right."""
        # A long sum is a deep tree, so it is walked down its left side without recursion.
        steps = []
        while _symbol(node) in ("+", "-") and len(node.args) == 2:
            steps.append((_symbol(node), node.args[1]))
            node = node.args[0]
        terms = self._operation(node)
        for symbol, operand in reversed(steps):
            if symbol == "+":
                terms.update((k, t) for k, t in self._terms(operand).items() if k not in terms)
                self._limit(len(terms), "the formula")
            else:
                self._remove(terms, operand)
        return terms

    def _operation(self, node: Any) -> Terms:
        """Expand a node that is no sum: a leaf, the dot, a product, a nesting or a power."""
        symbol = _symbol(node)
        if symbol is None:
            return self._leaf(node)
        if symbol == ".":
            self._dotted = True
            return by_factors((self._factor(name, lookup=True),) for name in self._dot(self))
        if len(node.args) == 1 and symbol in "+-":
            return self._terms(node.args[0]) if symbol == "+" else {}
        if symbol in ("~", "|"):
            raise hints.unparsed(self._formula, _show(node), f"a {symbol} is out of place")
        left, right = node.args
        if symbol == "^" and self._after_bar and not _is_value(right):
            symbol = ":"
        elif symbol in ("^", "**"):
            return self._power(node)
        if _is_value(left) or _is_value(right):
            raise _arithmetic(node)
        first, second = self._terms(left), self._terms(right)
        if symbol in ("/", "in"):
            first, second = (first, second) if symbol == "/" else (second, first)
            parents = tuple(dict.fromkeys(f for term in first.values() for f in term))
            self._note_ratio(node, parents, second)
            return first | self._product(by_factors([parents]), second, node)
        self._note_square(node, first, second)
        # a * b is (1 + a):(1 + b): each side stands alone too if the other has the constant.
        alone = [
            term
            for own, other in ((first, right), (second, left))
            if symbol == "*" or _has_constant(other)
            for term in own.values()
        ]
        return by_factors([*alone, *self._product(first, second, node).values()])

    def _leaf(self, token: Token) -> Terms:
        if token.kind is Token.Kind.VALUE:
            if token.token not in ("0", "1"):
                raise DataError(
                    f"the constant {token.token} cannot be a term; put arithmetic inside I(...), "
                    "as in I(age - 40), and write a name that is a number or has spaces as Q('...')"
                )
            return {}
        slopes = _SLOPES.fullmatch(masked(token.token)) if self._after_bar else None
        if slopes and token.kind is Token.Kind.PYTHON:
            group, inner = (token.token[slice(*slopes.span(part))] for part in (1, 3))
            if group in self._headers or (group.endswith(")") and ")." not in group):
                group = self._factor(group, lookup=group in self._headers)
                own = [] if slopes[2] else [(group,)]
                return by_factors([*own, *((group, self._slope(s)) for s in split(inner, ","))])
        return by_factors([(self._factor(token.token, token.kind is Token.Kind.NAME),)])

    def _slope(self, text: str) -> str:
        """Return the factor for a ``v`` of fixest's ``g[v]``: a column, or any expression."""
        text = text.strip()
        if re.fullmatch(r"[^\W\d]\w*|`_*`", masked(text)) or text in self._headers:
            self.lookups.add(name := text.strip("`"))
            return name
        is_call = re.fullmatch(r"[\w.]+\(.*\)", text) and len(split(text, " ")) == 1
        return text if is_call else f"I({text})"

    def _factor(self, text: str, lookup: bool) -> str:
        """Return a factor's text. After the bar it is wrapped in ``C(...)``."""
        if self._after_bar and (lookup or not text.startswith("C(")):
            quoted = lookup and (iskeyword(text) or not text.isidentifier())
            return f"C(`{text}`)" if quoted else f"C({text})"
        if lookup:
            self.lookups.add(text)
        return text

    def _product(self, first: Terms, second: Terms, node: ASTNode) -> Terms:
        product: Terms = {}
        for left_key, left in first.items():
            for right_key, right in second.items():
                if (key := left_key | right_key) not in product:
                    product[key] = tuple(dict.fromkeys(left + right))
            if len(product) > MAX_COLUMNS:
                self._limit(len(product), repr(hints.shortened(_show(node))))
        return product

    def _power(self, node: Any) -> Terms:
        """Expand ``(a + b)**k`` to all interactions up to order k."""
        base, exponent = node.args
        if not (_is_value(exponent) and exponent.token.isdigit() and int(exponent.token)):
            if _symbol(node) == "^" and not _is_value(exponent):
                raise DataError(
                    f"{_show(node)} joins fixed effects only after the bar, as in y ~ x | a^b; "
                    f"before it, write C(a):C(b), or the power I({_show(base)}**{_show(exponent)})"
                )
            raise _arithmetic(node)
        if _is_value(base):
            raise _arithmetic(node)
        terms = power = self._terms(base)
        if len(terms) == 1 and int(exponent.token) > 1:
            self.warnings.append(
                f"{_show(node)} is just {_show(base)}, since outside I(...) a power crosses terms; "
                f"for the power itself, write I({_show(base)}**{exponent.token})"
            )
        for _ in range(min(int(exponent.token), len(terms)) - 1):
            power = self._product(power, terms, node)
        return power

    def _remove(self, terms: Terms, operand: Any) -> None:
        """Remove the terms after a minus sign, and warn of any that the model lacks."""
        removed = self._terms(operand)
        absent = [term for key, term in removed.items() if terms.pop(key, None) is None]
        for term in absent:
            shown, why = ":".join(term), None
            try:
                for factor in self.lookups.intersection(term):
                    self._headers.require(factor)
            except DataError as error:
                why = str(error)
            alike = {f"C({shown})", shown.removeprefix("C(").removesuffix(")")}
            if spelt := [text for text in alike if frozenset([text]) in terms]:
                why = f"write it as it was added, - {spelt[0]}"
            # '.' has left out a column with another role, and a sum need not be all in the model.
            elif not why and len(absent) == len(removed):
                left_out = self._dotted and shown in self.lookups
                why = None if left_out else f"for a difference, write I(x - {shown})"
            if why:
                self.warnings.append(
                    f"'- {shown}' removes nothing, as the model has no such term; {why}"
                )

    def _note_square(self, node: ASTNode, first: Terms, second: Terms) -> None:
        if min(len(first), len(second)) == 1:
            shared = frozenset().union(*first) & frozenset().union(*second)
            self.warnings += [
                f"in {_show(node)}, {factor} times itself is just {factor}; for its square, write "
                f"I({factor}**2)"
                for factor in sorted(shared)
                if not factor.startswith("C(")
            ]

    def _note_ratio(self, node: Any, parents: Term, nested: Terms) -> None:
        if _symbol(node) == "/":
            left, right = map(_show, node.args)
            warning = f"{_show(node)} means {left} + {left}:{right}; for a ratio, write "
            factors = (*parents, *frozenset().union(*nested))
            self.ratios.append((factors, f"{warning}I({_show(node)})"))

    def _limit(self, count: int, what: str) -> None:
        if count > MAX_COLUMNS:
            raise DataError(
                f"{what} makes at least {count:,} terms, and the limit for the whole model is "
                f"{MAX_COLUMNS:,} columns; name fewer columns, or interactions of a lower order"
            )


def _symbol(node: Any) -> str | None:
    return node.operator.symbol if isinstance(node, ASTNode) else None


def _is_value(node: Any) -> bool:
    """Return whether a node is a number, or arithmetic on numbers alone."""
    if isinstance(node, Token):
        return node.kind is Token.Kind.VALUE
    return bool(node.args) and _is_value(node.args[-1]) and _is_value(node.args[0])


def _has_constant(node: Any) -> bool:
    """Return whether a node has the term 1, as ``1 + a`` does."""
    while _symbol(node) in ("+", "-") and len(node.args) == 2:
        if _has_constant(node.args[1]):
            return _symbol(node) == "+"
        node = node.args[0]
    if isinstance(node, Token):
        return _is_value(node) and node.token == "1"
    return _symbol(node) in (":", "*") and all(map(_has_constant, node.args))


def _show(node: Any, outer: float = 0, depth: int = 12) -> str:
    """Write a tree as text, for messages."""
    if isinstance(node, Token):
        return node.token
    if not depth or not node.args:
        return "…" if node.args else "."
    own = node.operator.precedence
    parts = [_show(part, own + bool(place), depth - 1) for place, part in enumerate(node.args)]
    symbol = node.operator.symbol if own > 100 else f" {node.operator.symbol} "
    text = symbol.join(parts) if len(parts) > 1 else node.operator.symbol + parts[0]
    return f"({text})" if own < outer else text


def _arithmetic(node: ASTNode) -> DataError:
    text = _show(node).replace("^", "**").replace(":", "*")
    return DataError(
        f"a constant cannot be part of a term, as in {_show(node)}; put arithmetic inside I(...): "
        f"write I({text})"
    )
