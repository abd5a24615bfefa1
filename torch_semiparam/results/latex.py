"""Tables as LaTeX that needs no package, and fits the text block of a standard class."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]

# Sizes with the width of a line in their own em: 345 pt at 10 pt, or 390 pt at 12 pt if less.
_SIZES = {"": 33.0, r"\small": 35.5, r"\footnotesize": 38.5}
_GAP, _LETTER = 0.9, 0.52  # in em: between columns, and an average character
_NARROWEST = 8.0  # em, to which the first column may be wrapped
_LINES = 36  # that fit a page, at which a table is cut so that the page may break there
_GREEK = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " varsigma sigma tau upsilon varphi chi psi omega"
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P _ Sigma T Upsilon Phi X Psi Omega"
_SIGNS = "≥geq ≤leq ≠neq ≈approx ±pm ×times ÷div →to ←leftarrow ∞infty √surd ·cdot ∈in ∑Sigma µmu"
_COMBINING = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327\u0323"
_ACCENTS = dict(zip(_COMBINING, "`'^~=u.\"rHvcd", strict=True))
_MARKS = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{sign[0]: f"$\\{sign[1:]}$" for sign in _SIGNS.split()},
    **{
        chr(ord(first) + place): f"$\\{name}$" if len(name) > 1 else name
        for first, names in (("α", _GREEK), ("Α", _CAPITALS))
        for place, name in enumerate(names.split())
        if name != "_"
    },
    **{mark: mark for mark in "ßøØæÆœŒłŁı¡¿§¶©®°€£¥¢–—‘’“”…¼½¾‰™"},  # which LaTeX itself knows
    **{mark: rf"\textsuperscript{{{digit}}}" for digit, mark in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{mark: rf"\textsubscript{{{digit}}}" for digit, mark in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    "−": "$-$",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def tabular(
    header: Sequence[str], sections: Sequence[Rows], alerts: Sequence[str], notes: Sequence[str]
) -> str:
    """One ``tabular``; or several, one below another, for a table too wide or long for a page."""
    rows = [row for row in itertools.chain([header], *sections) if len(row) == len(header)]
    widths = [max(map(_width, column)) + _GAP for column in zip(*rows, strict=True)]
    names = max(_width(row[0]) for row in itertools.chain(*sections))
    fitting = (size for size, room in _SIZES.items() if names + sum(widths[1:]) <= room)
    size = next(fitting, r"\footnotesize")
    room = _SIZES[size]

    panels: list[list[int]] = [[]]
    for column, width in enumerate(widths[1:], 1):
        if panels[-1] and sum(widths[j] for j in panels[-1]) + width > room - min(
            names, _NARROWEST
        ):
            panels.append([])
        panels[-1].append(column)
    pieces = []
    for panel in panels:
        numbers = sum(widths[j] for j in panel)
        first = max(min(max(names, 0.7 * room - numbers), room - numbers), _NARROWEST / 2)
        pieces += [(panel, first, first + numbers, page) for page in _pages(sections, first)]

    tables = []
    for place, (panel, first, width, page) in enumerate(pieces):

        def across(text: str) -> str:
            return rf"\multicolumn{{{len(panel) + 1}}}{{@{{}}p{{{width:.1f}em}}@{{}}}}{{{text}}} \\"  # noqa: B023

        lines = [rf"\begin{{tabular}}{{@{{}}p{{{first:.1f}em}}{'r' * len(panel)}@{{}}}}"]
        lines += [across(rf"\raggedright\textbf{{{escape(alert)}}}") for alert in alerts]
        lines += [r"\hline\hline", _line(header, panel, len(header), first)]
        for group in page:
            lines += [r"\hline", *(_line(row, panel, len(header), first) for row in group)]
        lines.append(r"\hline\hline")
        if place == len(pieces) - 1:
            lines += [
                across(rf"\raggedright\footnotesize {_breakable(note, 30)}") for note in notes
            ]
        tables.append("\n".join([*lines, r"\end{tabular}"]))
    opening = rf"{{{size}\setlength{{\tabcolsep}}{{{_GAP / 2:g}em}}\noindent"
    return opening + "\n\n\\medskip\\noindent".join(tables) + "\\par}\n"


def _width(text: str) -> float:
    """In em, with room for capitals and for a minus sign, which are wider than digits."""
    if re.fullmatch(_NUMBER + " *", text):
        return 0.5 * len(text) - 0.2 * text.count(".") + 0.3 * text.count("-") + 1.5 * ("e" in text)
    wide = sum(0.25 * mark.isupper() + 3.5 * (ord(mark) > 0x3FF) for mark in text)
    return _LETTER * len(text) + wide


def _pages(sections: Sequence[Rows], first: float) -> list[list[Rows]]:
    pages: list[list[Rows]] = [[]]
    used = 0.0
    for rows in sections:
        group: list[Sequence[str]] = []
        for row in rows:
            if used >= _LINES and row[0]:  # A standard error stays under its coefficient.
                pages[-1] += [group] * bool(group)
                pages.append([])
                group, used = [], 0
            group.append(row)
            used += 1 + _width(row[0]) // (first + 0.1)
        pages[-1] += [group] * bool(group)
    return pages


def _line(row: Sequence[str], panel: list[int], columns: int, first: float) -> str:
    name = r"\quad " * row[0].startswith("  ") + _breakable(row[0].strip(), first / _LETTER)
    if _width(row[0]) > first:
        name = r"\raggedright\hangindent1em " + name
    if len(row) < columns:
        return rf"{name} & \multicolumn{{{len(panel)}}}{{r@{{}}}}{{{_number(row[1])}}} \\"
    return " & ".join([name, *(_number(row[column]) for column in panel)]) + r" \\"


def _breakable(text: str, longest: float) -> str:
    """Escaped, with places to break inside words that are longer than a line."""

    def word(letters: str) -> str:
        if _width(letters) <= longest * _LETTER:
            return escape(letters)
        return r"\allowbreak{}".join(map(escape, re.findall(r"[^\W_]{1,8}[\W_]?|.", letters)))

    return " ".join(map(word, text.split(" ")))


def escape(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(mark: str) -> str:
    if mark in _MARKS or mark.isascii():
        return _MARKS.get(mark, mark)
    letter, *accents = unicodedata.normalize("NFD", mark)
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{letter}}}"
    # XeTeX and LuaTeX can set any script. pdfTeX gets the bare letter, or the character's number.
    plain = _MARKS.get(letter, letter if letter.isascii() else f"U+{ord(mark):04X}")
    return rf"{{\ifdefined\Umathcode {mark}\else {plain}\fi}}"


_NUMBER = r"([(<+-]?\d+\.?\d*)(?:e([+-]\d+))?(\)?)(\**)"


def _number(text: str) -> str:
    """Stars hang to the right, so that digits line up; ``text`` is padded for those it lacks."""
    found = re.fullmatch(_NUMBER + "( *)", text)
    if found is None:
        return escape(text.rstrip()) + _phantom(len(text) - len(text.rstrip()), text.strip())
    digits, power, bracket, stars, padding = found.groups()
    scaled = rf"{digits}\times10^{{{int(power)}}}" if power else digits
    raised = f"{{}}^{{{stars}}}" if stars else ""
    return f"${scaled}{bracket}{raised}$" + _phantom(len(padding), text)


def _phantom(stars: int, beside: str) -> str:
    return rf"\hphantom{{$^{{{'*' * stars}}}$}}" if stars and beside else ""
