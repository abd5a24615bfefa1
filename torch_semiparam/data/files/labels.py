"""Labels that are written differently but might be taken for one."""

import re
import unicodedata
from collections.abc import Collection, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from torch_semiparam.data.files.spellings import excerpt

Pair = tuple[str, str]

# What a word processor makes of quotes and dashes.
_TYPOGRAPHY = str.maketrans("‘’“”–—‐", "''\"\"---")


def one_spelling(cells: pa.Array) -> pa.Array:
    """Labels that look the same should be one level, however a space or an accent is stored."""
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    labels = cells.unique().drop_null()
    same = [unicodedata.normalize("NFC", text).replace("\xa0", " ") for text in labels.to_pylist()]
    return pc.take(pa.array(same, pa.string()), pc.index_in(cells, labels))


def merging_codes(spellings: Collection[str], quoted: bool = False) -> Pair | None:
    """Two codes that are one number, such as 10.1 and 10.10, or 01 and 001."""
    # Only padding with zeros, or an exponent as in 1E3, spells one number in two ways.
    if not any(code.startswith("0") or not code.isdigit() for code in spellings):
        return None
    if not quoted and all(re.fullmatch(r"-?\d+(\.0+)?", code) for code in spellings):
        # Programs write 1 as 1.0 where a column has gaps.
        spellings = {code.partition(".")[0] for code in spellings}
    return _first_clash((_value(code), code) for code in sorted(spellings) if not _is_minus_0(code))


def kept_apart(column: str, codes: Pair) -> str:
    return (
        f"{column!r} was read as labels, so that {excerpt(codes[0])} and {excerpt(codes[1])} stay "
        "apart; write them alike if they are one value"
    )


def lookalikes(labels: Iterable[str]) -> Pair | None:
    """Two labels that differ only in letter case, spacing or the style of their punctuation."""
    # Short codes, such as genotypes, differ in case on purpose.
    return _first_clash(
        (" ".join(label.translate(_TYPOGRAPHY).casefold().split()), label)
        for label in sorted(set(labels))
        if len(label) > 2
    )


def _value(code: str) -> int | float | str:
    try:
        return int(code) if code.lstrip("-").isdigit() else float(code.replace(",", "."))
    except ValueError:
        return code


def _is_minus_0(code: str) -> bool:
    """Rounding a small negative number leaves this, which is no code."""
    return code.startswith("-") and _value(code) == 0


def _first_clash(keyed: Iterable[tuple[object, str]]) -> Pair | None:
    first: dict[object, str] = {}
    for key, label in keyed:
        if first.setdefault(key, label) != label:
            return first[key], label
    return None
