"""A table with its notes, as text, Markdown, LaTeX, HTML or CSV. Names stay text in all."""

from __future__ import annotations

import csv
import html
import io
import itertools
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

_WIDTH = 80
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "²": r"\textsuperscript{2}",
    "−": "$-$",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclass(frozen=True, repr=False)
class Table:
    """What `Result.summary` and `compare` return. Printing it gives `as_text`."""

    _title: str
    _header: Sequence[str]
    # Groups of rows, with a rule between them. A row of two cells spans the other columns.
    _sections: Sequence[Sequence[Sequence[str]]]
    _records: Sequence[Sequence[str | float]]
    _alerts: Sequence[str] = ()
    _facts: Sequence[tuple[str, str]] = ()
    _measures: Sequence[tuple[str, str]] = ()
    _notes: Sequence[str] = ()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        groups = [[[*map(_plain, r)] for r in rows] for rows in [[self._header], *self._sections]]
        rows = list(itertools.chain(*groups))
        whole = [row for row in rows if len(row) == len(self._header)]
        widths = [max(map(len, column)) + 2 for column in zip(*whole, strict=True)]
        first = max(len(row[0]) for row in rows)
        if self._facts:
            first = max(first, _WIDTH - sum(widths[1:]))
        width = first + sum(widths[1:])

        def line(row: Sequence[str]) -> str:
            cells = "".join(map(str.rjust, row[1:], widths[1:]))
            if len(row) < len(widths):
                cells = f"  {row[1]}".rjust(width - first)
            return (row[0].ljust(first) + cells).rstrip()

        def wrap(text: str, indent: int = 2) -> list[str]:
            lines = textwrap.TextWrapper(max(width, _WIDTH), subsequent_indent=" " * indent)
            lines.break_on_hyphens = lines.break_long_words = False
            return lines.wrap(_plain(text))

        lines = [part for alert in self._alerts for part in wrap(alert)]
        lines += [_plain(self._title), "=" * width]
        labels = max((len(label) + 2 for label, _ in [*self._facts, *self._measures]), default=0)
        for label, value in self._facts:
            lines += wrap(label.ljust(labels) + value, labels)
        pairs = [label.ljust(labels) + value for label, value in self._measures]
        for left, right in itertools.zip_longest(pairs[::2], pairs[1::2], fillvalue=""):
            lines.append((left.ljust(_WIDTH // 2) + right).rstrip())
        for position, group in enumerate(groups):
            lines += ["-" * width] * bool(position or self._facts) + [line(row) for row in group]
        lines.append("=" * width)
        return "\n".join(lines + [part for note in self._notes for part in wrap(note)])

    def as_markdown(self) -> str:
        def line(row: Sequence[str]) -> str:
            cells = [*map(_markdown, row), *[""] * (len(self._header) - len(row))]
            return f"| {' | '.join(cells)} |"

        facts = [f"- {label}: {_markdown(text)}" for label, text in [*self._facts, *self._measures]]
        table = [line(self._header), "|:--" + "|--:" * (len(self._header) - 1) + "|"]
        table += map(line, itertools.chain(*self._sections))
        parts = [f"**{_markdown(text)}**" for text in [*self._alerts, self._title]]
        parts += ["\n".join(facts), "\n".join(table), *map(_markdown, self._notes)]
        return "\n\n".join(filter(None, parts)) + "\n"

    def as_latex(self) -> str:
        """A ``tabular`` that needs no package."""
        columns = len(self._header)

        def line(row: Sequence[str]) -> str:
            cells = [_latex(row[0]), *map(_latex_number, row[1:])]
            if len(row) < columns:
                cells[1] = rf"\multicolumn{{{columns - 1}}}{{r}}{{{cells[1]}}}"
            return " & ".join(cells) + r" \\"

        def across(text: str) -> str:
            return rf"\multicolumn{{{columns}}}{{p{{0.9\linewidth}}}}{{{text}}} \\"

        lines = [rf"\begin{{tabular}}{{l{'r' * (columns - 1)}}}"]
        lines += [across(rf"\textbf{{{_latex(alert)}}}") for alert in self._alerts]
        lines += [r"\hline\hline", line(self._header)]
        for rows in self._sections:
            lines += [r"\hline", *map(line, rows)]
        facts = "; ".join(f"{label}: {text}" for label, text in [*self._facts, *self._measures])
        notes = [f"{self._title}. {facts}."] * bool(facts) + list(self._notes)
        lines += [r"\hline\hline", *(across(rf"\footnotesize {_latex(n)}") for n in notes)]
        return "\n".join([*lines, r"\end{tabular}"]) + "\n"

    def as_html(self) -> str:
        def line(row: Sequence[str], tag: str = "td", side: str = "right") -> str:
            span = f' colspan="{len(self._header) - 1}"' * (len(row) < len(self._header))
            cells = [f'<{tag}{span} style="text-align:{side}">{_html(c)}</{tag}>' for c in row[1:]]
            return f'<tr><th style="text-align:left">{_html(row[0])}</th>{"".join(cells)}</tr>'

        # The classes keep a notebook from typesetting what lies between dollar signs.
        lines = ['<div class="tex2jax_ignore mathjax_ignore">']
        lines += [f"<p><strong>{_html(text)}</strong></p>" for text in [*self._alerts, self._title]]
        if facts := [line(fact, side="left") for fact in [*self._facts, *self._measures]]:
            lines += ["<table>", *facts, "</table>"]
        lines += ["<table>", f"<thead>{line(self._header, 'th')}</thead>"]
        for rows in self._sections:
            lines += ["<tbody>", *map(line, rows), "</tbody>"]
        lines += ["</table>", *(f"<p>{_html(note)}</p>" for note in self._notes), "</div>"]
        return "\n".join(lines) + "\n"

    def as_csv(self) -> str:
        """Every coefficient at full precision, without the notes; a failure is the first line."""
        out = io.StringIO()
        rows = [*([alert] for alert in self._alerts), *self._records]
        csv.writer(out, lineterminator="\n").writerows(map(_csv, row) for row in rows)
        return out.getvalue()


def number(value: float) -> str:
    """At least three significant digits, with four decimals where that is enough."""
    if math.isnan(value):
        return ""
    if value != 0 and not 1e-4 <= abs(value) < 1e6:
        return f"{value:.2e}"
    size = abs(value) or 1
    return f"{value:.{1 if size >= 1000 else max(4, 2 - math.floor(math.log10(size)))}f}"


def _plain(text: str) -> str:
    """Line breaks and terminal codes spelt out."""
    return "".join(mark if mark.isprintable() else repr(mark)[1:-1] for mark in text)


def _html(text: str) -> str:
    return html.escape(_plain(text))


def _markdown(text: str) -> str:
    escaped = html.escape(_plain(text), quote=False)
    # Not every dialect lets a backslash escape these.
    escaped = re.sub(r"[$~]|:(?=//)", lambda found: f"&#{ord(found.group())};", escaped)
    return re.sub(r"[\\`*\[\]|]|(?<![^\W_])_|_(?![^\W_])|^#", r"\\\g<0>", escaped)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in _plain(text))


def _latex_number(text: str) -> str:
    found = re.fullmatch(r"([(<+-]?\d+\.?\d*)(?:e([+-]\d+))?(\)?)(\**) *", text)
    if found is None:
        return _latex(text.rstrip())
    digits, power, bracket, stars = found.groups()
    scaled = rf"{digits}\times10^{{{int(power)}}}" if power else digits
    return f"${scaled}{bracket}" + (f"{{}}^{{{stars}}}$" if stars else "$")


def _csv(cell: str | float) -> str:
    if not isinstance(cell, str):
        return "" if math.isnan(cell) else repr(cell)
    # A spreadsheet would run a cell that starts like a formula.
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + _plain(cell)
