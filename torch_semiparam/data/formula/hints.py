"""The right spelling for what users of Stata, R, patsy and fixest write by habit."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from torch_semiparam.data.columns.headers import Headers
from torch_semiparam.data.columns.levels import is_date
from torch_semiparam.data.files.options import how_to_set
from torch_semiparam.data.files.spellings import is_number
from torch_semiparam.data.formula.terms import MAX_COLUMNS
from torch_semiparam.errors import DataError, listing

_SPLINE = "write a spline as bs(x, df=4) or cr(x, df=4, constraints='center')"
_LAG = "add the lag as a column, as with data.groupby('id')['x'].shift()"
_CALLS = {
    **dict.fromkeys(["factor", "as.factor", "ordered", "as.character"], "write a category as C(g)"),
    **dict.fromkeys(["ns", "s", "splines.ns", "rcs"], _SPLINE),
    **dict.fromkeys(["l", "L", "f", "d"], _LAG),
    **dict.fromkeys(["ifelse", "cond"], "write np.where(condition, a, b)"),
    **dict.fromkeys(["as.numeric", "as.integer"], "write I(x * 1), or convert the column first"),
    **dict.fromkeys(["sw", "sw0", "csw", "csw0"], "fit each of the models on its own"),
    **dict.fromkeys(["year", "month"], "write C(date.dt.year) or C(date.dt.month)"),
    "i": "write i(g) as C(g), i(g, x) as C(g):x, and i(g, ref='b') as C(g, Treatment('b'))",
    "relevel": "choose the baseline with C(g, Treatment('b'))",
    "interaction": "write C(a):C(b)",
    "offset": "for offset(log(t)), take it out of the formula and pass exposure='t'",
    "exposure": "take it out of the formula and pass exposure='t'",
    "cluster": "take it out of the formula and pass cluster='g'",
    "cbind": "write the successes as the outcome, and pass the number of trials as trials='n'",
    "weights": "take it out of the formula and pass weights='w'",
    "strata": "write fixed effects after a bar, as in y ~ x | g",
    "c": "write a category as C(g), and a list as [1, 2]",
    "sd": "write scale(x) for a standardised column",
    "cut": "write C(np.digitize(x, [30, 50]))",
    "is.na": "write np.isnan(x)",
    "ln": "write np.log(x)",
    "asinh": "write np.arcsinh(x)",
    "pmin": "write np.minimum(a, b)",
    "pmax": "write np.maximum(a, b)",
}
_PREFIXES = [
    (r"i(?:bn)?\.(.+)", r"write a category as C(\1)"),
    (r"i?b(\d+)\.(.+)", r"write a category with a baseline as C(\2, Treatment(\1))"),
    (r"c\.(.+)", r"write a number as plain \1"),
    (r"(\d+)\.([^\W\d].*)", r"write the dummy as I(\2 == \1)"),
    (r"(?i)[ldf]\d*\.(.+)", _LAG + "; or, if that is your table's name, write plain \\1"),
    (r"TRUE|FALSE|T|F", "write True or False"),
    (r"EntityEffects|TimeEffects", "write fixed effects after a bar, as in y ~ x | firm + year"),
]
_SYNTAX = [
    (r"#", "write i.a#i.b as C(a):C(b), ## as *, and c.x#c.x as I(x**2)"),
    (r"\([^()|]*\|", "there are no random effects; write fixed ones as y ~ x | g"),
    (r"&&|\|\|", "write 'and' as & and 'or' as |, with each comparison in parentheses"),
    (r"%in%", "write I(np.isin(g, ['a', 'b']))"),
    (r"\$", "name the column alone, without its table"),
    (r"!(?!=)", "write 'not' as a comparison, as in I(d == 0)"),
    (r"[<>]|[=!]=", "put a comparison inside I(...), as in I(x > 0)"),
    (r"=", "write instruments as y ~ x + [e ~ q]"),
    (r"\w\s+[^\W\d]|,", "join terms with +; write a name with spaces as Q('net income')"),
]
# By what a failed expression holds, for the first that fits.
_FAILURES = [
    (r"(?<![\w.])(max|min)\(", r"For each row's, write np.\1imum(a, b)"),
    (r"(?<![\w.])(int|float)\(", r"Write np.floor(x) for whole numbers, or I(x * 1)"),
    (r"\bin [\[({]", "Write I(np.isin(g, ['a', 'b']))"),
    (r"\bnot\b", "Write 'not' as a comparison, as in I(d == 0)"),
    (r"\bif\b", "Write np.where(condition, a, b)"),
    (r"[<>]=?(?:(?! and | or )[^()&|])*[<>]", "Write a range as I((30 < age) & (age < 50))"),
    (
        r"\b(and|or)\b|[&|]",
        "Write 'and' as & and 'or' as |, with each comparison in parentheses",
    ),
    (r"\^", "Write a power with **"),
]
# A number with a unit after it, or with the marks that keep a spreadsheet from reading it.
_QUANTITY = re.compile(r"""(?:'|=")?[-+]?\d[\d,.]*(?:[dD][-+]\d+)?( ?[^\W\d]*[^\d]{0,3})""")
_FEWEST_QUANTITIES = 20  # fewer are as likely to be doses or grades, such as "10 mg"
_GENERAL = (
    "write it as 'y ~ x1 + C(group)', and a name that holds spaces or is a Python keyword as "
    "Q('name')"
)


def require_column(name: str, headers: Headers) -> None:
    if name not in headers:
        for pattern, hint in _PREFIXES:
            if match := re.fullmatch(pattern, name):
                raise DataError(f"the data has no column {name!r}; {match.expand(hint)}")
        first, _, rest = name.partition(".")
        if rest in headers:
            raise DataError(f"the data has no column {name!r}; write {rest} without its table")
        if first in headers and rest.startswith(("dt.", "str.")):
            raise DataError(f"the data has no column {name!r}; write I({name}) or C({name})")
        headers.require(name)


def for_call(name: str) -> str | None:
    return _CALLS.get(name)


def unparsed(formula: str, bare: str, cause: str) -> DataError:
    """Return the error for a formula that cannot be parsed; ``bare`` is its masked part."""
    keywords = [_CALLS.get(name) for name in re.findall(r"\b((?:as|is)\.\w+)\(", bare)]
    found = [*keywords, *(hint for pattern, hint in _SYNTAX if re.search(pattern, bare))]
    hint = next(filter(None, found), _GENERAL)
    return DataError(f"the formula {shortened(formula)!r} cannot be parsed ({cause}); {hint}")


def for_failure(bare: str, error: Exception) -> str:
    """Return the advice for an error in evaluating ``bare``, a masked expression."""
    if re.search("must be real number|cannot convert the series", str(error)):
        return ". The functions of math take one number; write NumPy's, as in np.sqrt(x)"
    for pattern, hint in _FAILURES if isinstance(error, TypeError | ValueError) else []:
        if match := re.search(pattern, bare):
            return f". {match.expand(hint)}"
    return ""


def for_labels(text: str, levels: Sequence[Any]) -> str | None:
    """Return a warning if a column that became dummies unasked looks like no category."""
    if is_date(levels[0]) and is_date(levels[-1]):
        return (
            f"{text!r} holds dates, and enters as a dummy for each; write C({text}) if that is "
            f"meant, days({text}) for a trend, or C({text}.dt.year) for years"
        )
    words = [w for w in levels[:MAX_COLUMNS] if isinstance(w, str) and not is_number(w)]
    if 0 < 2 * len(words) < min(len(levels), MAX_COLUMNS):
        return (
            f"{text!r} holds numbers beside {listing(words)}, and enters as a dummy for each; if "
            f"that marks a missing value in a file, set {how_to_set('missing', words[0][:60])}; if "
            f"the column is a category, write C({text})"
        )
    if len(levels) < _FEWEST_QUANTITIES or not isinstance(levels[0], str):
        return None
    found = [
        _QUANTITY.fullmatch(str(level)) for level in levels[:: len(levels) // _FEWEST_QUANTITIES]
    ]
    units = {match and match[1] for match in found}
    if None in units or len(units) > 3 or all(match and match[0].isdigit() for match in found):
        return None
    return (
        f"{text!r} holds numbers written as text, such as {shortened(levels[0], 60)!r}, and enters "
        f"as a dummy for each; convert it to plain numbers, or write C({text}) if that is meant"
    )


def shortened(text: str, most: int = 200) -> str:
    return text if len(text) <= most else text[:most] + "…"
