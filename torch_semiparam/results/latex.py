"""Tables as LaTeX that needs no package, and fits the text block of a standard class."""

from __future__ import annotations

import itertools
import math
import re
import unicodedata
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]

# For each size, the em in a line and the rows on a page: the least of `article` at 10 to 12 pt.
_SIZES = {"": (32.5, 35), r"\small": (35.0, 37), r"\footnotesize": (38.0, 42)}
_GAP, _LETTER = 0.9, 0.5  # in em: between columns, and an average character
_NARROWEST = 8.0  # em, below which the first column is not squeezed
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
    header: Sequence[str],
    sections: Sequence[Rows],
    alerts: Sequence[str],
    notes: Sequence[str],
    redundant: int | None,
) -> str:
    """Write one ``tabular``, or several if the table is too wide or long for a page.

    A table that is too wide first loses its ``redundant`` column.
    """
    rows = [row for row in itertools.chain([header], *sections) if len(row) == len(header)]
    widths = [max(map(_width, column)) + _GAP for column in zip(*rows, strict=True)]
    names = max(_width(row[0]) for row in itertools.chain(*sections))
    fitting = (size for size, (room, _) in _SIZES.items() if names + sum(widths[1:]) <= room)
    size = next(fitting, r"\footnotesize")
    room, length = _SIZES[size]

    columns, free = list(range(1, len(header))), room - min(names, _NARROWEST)
    if sum(widths[1:]) > free:
        columns = [column for column in columns if column != redundant]
    count = math.ceil(sum(widths[column] for column in columns) / free)
    while any(sum(widths[j] for j in panel) > free for panel in _cut(columns, count) if panel[1:]):
        count += 1

    tables, width = [], room
    below = int(sum(1 + _width(note) // room for note in [*alerts, *notes]))
    for panel in _cut(columns, count):
        numbers = sum(widths[column] for column in panel)
        first = max(min(max(names, 0.7 * room - numbers), room - numbers), _NARROWEST / 2)
        width = first + numbers
        for page in _pages(sections, first, max(length - below, length // 2)):
            lines = [rf"\begin{{tabular}}{{@{{}}l{'r' * len(panel)}@{{}}}}"]
            lines += [_across(rf"\textbf{{{escape(alert)}}}", panel, width) for alert in alerts]
            lines += [r"\hline\hline", rf"\hspace*{{{first:.1f}em}}"]
            lines[-1] += _line(header, panel, len(header), first, width)
            for group in page:
                lines += [r"\hline", *(_line(r, panel, len(header), first, width) for r in group)]
            tables.append("\n".join([*lines, r"\hline\hline", r"\end{tabular}"]))
    text = "\\par\n".join(_breakable(note, width) for note in notes)
    text = rf"\noindent\parbox{{{width:.1f}em}}{{\raggedright\footnotesize {text}}}\par"
    opening = rf"{{{size}\setlength{{\tabcolsep}}{{{_GAP / 2:g}em}}\noindent"
    body = "\n\n\\medskip\\noindent".join(tables) + "\n\\par\\nopagebreak\\smallskip\n"
    return opening + body + text * bool(notes) + "}\n"


def _cut(columns: list[int], count: int) -> list[list[int]]:
    """Split the columns into ``count`` panels of about equal size."""
    size = math.ceil(len(columns) / count)
    return [columns[start : start + size] for start in range(0, len(columns), size)]


def _across(text: str, panel: list[int], width: float) -> str:
    """Write a line of text that spans the table."""
    # Of no width, or the last column would stretch to match.
    box = rf"\rlap{{\parbox[t]{{{width:.1f}em}}{{\raggedright {text}\strut}}}}"
    return rf"\multicolumn{{{len(panel) + 1}}}{{@{{}}l}}{{{box}}} \\"


def _width(text: str) -> float:
    """Estimate a text's width in em; capitals and a minus sign are wider than digits."""
    if re.fullmatch(_NUMBER + " *", text):
        return 0.5 * len(text) - 0.2 * text.count(".") + 0.3 * text.count("-") + 1.5 * ("e" in text)
    wide = sum(
        0.25 * (mark.isupper() + (mark in "mwMW")) + 3.5 * (ord(mark) > 0x3FF) for mark in text
    )
    return _LETTER * len(text) + wide


def _pages(sections: Sequence[Rows], first: float, length: int) -> list[list[Rows]]:
    """Cut the table into pieces of about equal length, each with its groups of rows."""

    def height(row: Sequence[str]) -> float:
        return 1 + (_width(row[0]) > first) + _width(row[0]) // (3 * _NARROWEST + first)

    total = sum(map(height, itertools.chain(*sections)))
    most, used = total / math.ceil(total / length), 0.0
    pages: list[list[Rows]] = [[]]
    for rows in sections:
        group: list[Sequence[str]] = []
        for row in rows:
            if used >= most and row[0]:  # A standard error stays under its coefficient.
                pages[-1] += [group] * bool(group)
                pages.append([])
                group, used = [], 0
            group.append(row)
            used += height(row)
        pages[-1] += [group] * bool(group)
    return pages


def _line(row: Sequence[str], panel: list[int], columns: int, first: float, width: float) -> str:
    """Write one row; a name too long for its column takes a line of its own."""
    name, above = r"\quad " * row[0].startswith("  ") + _breakable(row[0].strip(), width), ""
    if _width(row[0]) > first + 0.01:
        name, above = "", _across(name, panel, width) + "\n"
        if not any(row[1:]):
            return above.rstrip()
    if len(row) < columns:
        text = rf"\llap{{{_number(row[1])}}}"
        return rf"{above}{name} & \multicolumn{{{len(panel)}}}{{r@{{}}}}{{{text}}} \\"
    return above + " & ".join([name, *(_number(row[column]) for column in panel)]) + r" \\"


def _breakable(text: str, width: float) -> str:
    """Escape text, and add places to break inside words that are longer than a line."""

    def word(letters: str) -> str:
        if _width(letters) <= 0.8 * width:
            return escape(letters)
        return r"\allowbreak{}".join(map(escape, re.findall(r"[^\W_]{1,8}[\W_]?|.", letters)))

    return " ".join(map(word, text.split(" ")))


def escape(text: str) -> str:
    quoted = re.sub(r"(?<![^\s(])'(?=\S)", "‘", unicodedata.normalize("NFC", text))
    return "".join(map(_character, quoted))


def _character(mark: str) -> str:
    if mark in _MARKS or mark.isascii():
        return _MARKS.get(mark, mark)
    letter, *accents = list(unicodedata.normalize("NFD", mark))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{letter}}}"
    # XeTeX and LuaTeX can set any script. pdfTeX gets the bare letter, or the character's number.
    plain = _MARKS.get(letter, letter if letter.isascii() else f"U+{ord(mark):04X}")
    return rf"{{\ifdefined\Umathcode {mark}\else {plain}\fi}}"


_NUMBER = r"([(<+-]?\d+\.?\d*)(?:e([+-]\d+))?(\)?)(\**)"


def _number(text: str) -> str:
    """Write a number with its stars hanging to the right, so that digits line up."""
    found = re.fullmatch(_NUMBER + "( *)", text)
    if found is None:
        return escape(text.rstrip()) + _phantom(len(text) - len(text.rstrip()), text.strip())
    digits, power, bracket, stars, padding = found.groups()
    scaled = rf"{digits}\times10^{{{int(power)}}}" if power else digits
    raised = f"{{}}^{{{stars}}}" if stars else ""
    return f"${scaled}{bracket}{raised}$" + _phantom(len(padding), text)


def _phantom(stars: int, beside: str) -> str:
    return rf"\hphantom{{$^{{{'*' * stars}}}$}}" if stars and beside else ""
