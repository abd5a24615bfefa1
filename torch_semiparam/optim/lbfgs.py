"""Steps from one full-sample score to the next: preconditioned, corrected, and checked."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

_MEMORY = 8  # pairs; the preconditioner is renewed, and these forgotten, at least that often


@dataclass
class LBFGS:
    """Limited-memory BFGS on the paper's loss, which is known only through its gradient.

    Attributes:
        point: the last accepted coefficients, and ``score`` the full-sample score there.
        damping: the share of a step that is taken.
    """

    point: Tensor
    score: Tensor
    damping: float = 1.0
    moves: list[Tensor] = field(default_factory=list)
    changes: list[Tensor] = field(default_factory=list)

    def accept(self, point: Tensor, score: Tensor, move: Tensor) -> bool:
        """Go to ``point`` if the loss fell along the ``move`` there, by the trapezoid rule."""
        change = score - self.score
        before, after = float(self.score @ move), float(score @ move)
        if not math.isfinite(after):
            self.refuse()
            return False
        if after - before > 0.1 * abs(before):
            self.moves = [*self.moves, move][-_MEMORY:]
            self.changes = [*self.changes, change][-_MEMORY:]
        if after + before > 0:
            self.damping /= 2
            return False
        self.point, self.score, self.damping = point, score, min(1.0, 1.5 * self.damping)
        return True

    def refuse(self) -> None:
        """Shorten later steps and drop the memory, after a step to a score that is not finite."""
        self.damping /= 4
        self.forget()

    def forget(self) -> None:
        self.moves, self.changes = [], []

    def direction(self, solve: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the step to take from ``point``, by the two-loop recursion (Nocedal, 1980)."""
        pairs = list(zip(self.moves, self.changes, strict=True))
        vector, shares = self.score, []
        for move, change in reversed(pairs):
            shares.append(move @ vector / (move @ change))
            vector = vector - shares[-1] * change
        vector = solve(vector)
        for (move, change), share in zip(pairs, reversed(shares), strict=True):
            vector = vector + (share - change @ vector / (move @ change)) * move
        return -self.damping * vector
