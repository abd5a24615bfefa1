"""A table with its notes, as text, Markdown, LaTeX, HTML or CSV. Names stay text in all."""

from __future__ import annotations

import csv
import html
import io
import itertools
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch_semiparam.results import latex
from torch_semiparam.results.labels import for_print

_WIDTH = 80
_NARROWEST = 14  # characters, to which names are wrapped so that a table keeps to the width
# A clause that names an argument or a method, once the terms of formulas are taken out of it.
_ADVICE = re.compile(r"\w=|\w\(\)|\(\w+=\.\.\.\)|(?<!\S)--\w")
_CALL = re.compile(r"\b(?:C|I|Q|bs|cr|cc|poly|np\.\w+)\((?:[^()]|\([^()]*\))*\)")
_QUOTED = re.compile(r"(?<!\w)'([^']+)'(?!\w)")
_OF_THE_RUN = ("Converged", "Run")  # facts that a paper has no use for; a failure is an alert
_CELL = "padding:0.15em 0.7em;font-weight:{weight};text-align:{side};white-space:{space}"
_RULE = "border-top:1px solid currentColor"


@dataclass(frozen=True, repr=False)
class Table:
    """What `Result.summary` and `compare` return. Printing it gives `as_text`."""

    _title: str
    _header: Sequence[str]
    # Groups of rows, with a rule between them. A row of two cells spans the other columns.
    _sections: Sequence[Sequence[Sequence[str]]]
    # The rows of the CSV, or a function that makes them, if they are dear.
    _records: Sequence[Sequence[Any]] | Callable[[], Sequence[Sequence[Any]]]
    _alerts: Sequence[str] = ()
    _facts: Sequence[tuple[str, str]] = ()
    _measures: Sequence[tuple[str, str]] = ()
    _notes: Sequence[str] = ()
    # The column of z or t statistics, which only repeats what the others say.
    _statistic: int | None = None

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Return plain text, in 80 columns unless many fits are compared."""
        groups = [[[*map(_plain, r)] for r in rows] for rows in [[self._header], *self._sections]]
        rows = list(itertools.chain(*groups))
        whole = [row for row in rows if len(row) == len(self._header)]
        widths = [max(map(len, column)) + 2 for column in zip(*whole, strict=True)]
        if "change" in self._header:  # the one column of words, which may be long
            place = list(self._header).index("change")
            others = sum(widths[1:]) - widths[place]
            widths[place] = max(min(widths[place], _WIDTH - _NARROWEST - others), _NARROWEST)
        first, room = max(len(row[0]) for row in rows), _WIDTH - sum(widths[1:])
        first = max(room, min(first, _NARROWEST)) if self._facts or first > room else first
        width = first + sum(widths[1:])

        def line(row: Sequence[str]) -> list[str]:
            """Words that overflow go on lines of their own, and the numbers on the last."""
            if len(row) < len(widths):
                name = row[0].ljust(first) + f"  {row[1]}".rjust(width - first)
                return [name] if len(name) <= width else [row[0], row[1].rjust(width)]
            cells, above, name = list(row[1:]), [], row[0]
            long = [j for j, cell in enumerate(cells) if len(cell) + 2 > widths[j + 1]]
            if long or len(name) > first:
                words = "  ".join([name, *(cells[j] for j in long)])
                above, name = textwrap.wrap(words, width, break_on_hyphens=False), ""
                cells = ["" if j in long else cell for j, cell in enumerate(cells)]
            last = (name.ljust(first) + "".join(map(str.rjust, cells, widths[1:]))).rstrip()
            return [*above, last] if last or not above else above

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
            lines += ["-" * width] * bool(position or self._facts)
            lines += [text for row in group for text in line(row)]
        lines.append("=" * width)
        return "\n".join(lines + [part for note in self._notes for part in wrap(note)])

    def as_markdown(self) -> str:
        """Return a pipe table, with the facts above it and the notes below."""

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
        """Return a ``tabular`` that needs no package, worded for a paper, without advice."""

        def printed(row: Sequence[str]) -> list[str]:
            return [for_print(_plain(row[0])), *map(_plain, row[1:])]

        shown = [fact for fact in [*self._facts, *self._measures] if fact[0] not in _OF_THE_RUN]
        facts = "; ".join(f"{label}: {text}" for label, text in shown)
        notes = [f"{self._title}." + f" {facts}." * bool(facts)]
        notes += filter(None, map(_without_advice, self._notes))
        return latex.tabular(
            [*map(_plain, self._header)],
            [[printed(row) for row in rows] for rows in self._sections],
            [_plain(_without_advice(alert)) for alert in self._alerts],
            [_QUOTED.sub(lambda name: f"'{for_print(name[1])}'", _plain(note)) for note in notes],
            self._statistic,
        )

    def as_html(self) -> str:
        """Return a fragment that needs no style sheet; notebooks show it."""

        def cell(text: str, tag: str, side: str, weight: str = "normal", span: int = 1) -> str:
            # Padding for missing stars keeps the digits in line.
            shown = text.rstrip(" ")
            padding = "*" * (len(text) - len(shown)) * bool(shown)
            hidden = f'<span style="visibility:hidden">{padding}</span>' * bool(padding)
            space = "pre" if side == "right" else "pre-wrap"
            style = _CELL.format(weight=weight, side=side, space=space)
            spanning = f' colspan="{span}"' * (span > 1)
            return f'<{tag}{spanning} style="{style}">{_html(shown)}{hidden}</{tag}>'

        def line(row: Sequence[str], tag: str = "td", side: str = "right") -> str:
            span = len(self._header) - 1 if len(row) < len(self._header) else 1
            weight = "bold" if tag == "th" else "normal"
            cells = [cell(text, tag, side, weight, span) for text in row[1:]]
            return f"<tr>{cell(row[0], 'th', 'left')}{''.join(cells)}</tr>"

        table = '<table style="border-collapse:collapse;font-variant-numeric:tabular-nums;{}">'
        # The classes keep a notebook from typesetting what lies between dollar signs.
        lines = ['<div class="tex2jax_ignore mathjax_ignore" style="max-width:52em">']
        lines += [f"<p><strong>{_html(text)}</strong></p>" for text in [*self._alerts, self._title]]
        if facts := [line(fact, side="left") for fact in [*self._facts, *self._measures]]:
            lines += [table.format("margin-bottom:0.8em"), *facts, "</table>"]
        lines.append(table.format("border-top:2px solid;border-bottom:2px solid"))
        lines.append(f"<thead>{line(self._header, 'th')}</thead>")
        for rows in self._sections:
            lines += [f'<tbody style="{_RULE}">', *map(line, rows), "</tbody>"]
        notes = (f'<p style="font-size:90%;margin:0.4em 0">{_html(n)}</p>' for n in self._notes)
        return "\n".join([*lines, "</table>", *notes, "</div>"]) + "\n"

    def as_csv(self) -> str:
        """Return every coefficient in full, without notes; a failure is the first line."""
        out = io.StringIO()
        records = self._records() if callable(self._records) else self._records
        rows = [*([alert] for alert in self._alerts), *records]
        csv.writer(out, lineterminator="\n").writerows(map(_csv, row) for row in rows)
        return out.getvalue()


def number(value: float) -> str:
    """Format a number with three significant digits or more; four decimals if those do."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return str(value)
    if value != 0 and not 1e-4 <= abs(value) < 1e6:
        return f"{value:.2e}"
    size = abs(value) or 1
    return f"{value:.{1 if size >= 1000 else max(4, 2 - math.floor(math.log10(size)))}f}"


def pvalue_text(p: float) -> str:
    return "" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def _plain(text: str) -> str:
    """Spell out line breaks and terminal codes."""
    return "".join(mark if mark.isprintable() else repr(mark)[1:-1] for mark in text)


def _html(text: str) -> str:
    # As references, so that a file is read rightly whatever encoding the browser assumes.
    return html.escape(_plain(text)).encode("ascii", "xmlcharrefreplace").decode()


def _markdown(text: str) -> str:
    escaped = html.escape(_plain(text), quote=False)
    # Not every dialect lets a backslash escape these.
    escaped = re.sub(r"[$~]|:(?=//)", lambda found: f"&#{ord(found.group())};", escaped)
    return re.sub(r"[\\`*\[\]|]|(?<![^\W_])_|_(?![^\W_])|^#", r"\\\g<0>", escaped)


def _without_advice(note: str) -> str:
    """Remove the clauses that name Python arguments, which a paper has no use for."""
    clauses = re.split(r"(?<=[;.]) (?=\S)", note)
    kept = [clause for clause in clauses if not _ADVICE.search(_CALL.sub("", clause))]
    if not kept and note.startswith(("Warning", "NOT CONVERGED")):  # too grave to leave out
        return note
    return note if kept == clauses else " ".join(kept).rstrip(";.") + "." * bool(kept)


def _csv(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(float(cell))
    if not isinstance(cell, str):
        return str(cell)
    # A spreadsheet would run a cell that starts like a formula.
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + _plain(cell)
