"""What a fit was given, so that effects and tests can go back to the rows."""

from dataclasses import dataclass
from typing import Any

from torch_semiparam.data.files import ReadOptions


@dataclass(frozen=True, eq=False)
class TrainingData:
    """References, not copies. ``y`` is None for a formula, and ``data`` is x for arrays."""

    data: Any
    y: Any
    weights: Any = None
    cluster: Any = None
    positive: Any = None
    read: ReadOptions | None = None
