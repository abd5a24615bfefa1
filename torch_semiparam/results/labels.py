"""Names and levels as a reader would write them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

_WHOLE_LEVEL = re.compile(r"(\[(?:T\.)?-?\d+)\.0\]")


def tidy(name: str) -> str:
    """Write ``C(g)[T.1.0]`` as ``C(g)[T.1]``, since a column with gaps is read as floats."""
    return _WHOLE_LEVEL.sub(r"\1]", name) if ".0]" in name else name


def for_print(name: str) -> str:
    """Write ``C(g)[T.b]:x`` as ``g: b × x``."""
    spelt, count = re.subn(r"\[T\.(.*?)\](?=:|$)", r"[\1]", tidy(name))
    spelt, found = re.subn(r"(?:^|(?<=:))C\(`?([^(),`]+)`?(?:,[^\[]*)?\)(?=\[|:|$)", r"\1", spelt)
    spelt = re.sub(r":(?! |[^\[]*\]|[^(]*\))", " × ", spelt)
    spelt = re.sub(r"\bI\((\w+) \*\* ([23])\)", lambda m: m[1] + "²³"[int(m[2]) - 2], spelt)
    if count or found:
        spelt = re.sub(r"\[(.*?)\](?= × |$)", r": \1", spelt)
    return re.sub(r"\bnp\.(?=\w+\()", "", spelt)


def level_text(level: Any) -> str:
    if isinstance(level, float | np.floating):
        return str(int(level)) if float(level).is_integer() else f"{level:.10g}"
    if isinstance(level, pd.Timestamp) and level == level.normalize():
        return str(level.date())
    return str(level)
