"""Ordered logit (McCullagh, 1980): ``P(y > c_j | x) = σ(x'b + a_j)``.

A row in the category between thresholds j and j + 1 has the likelihood
``σ(t_j) σ(−t_{j+1}) (1 − exp(a_{j+1} − a_j))``, with ``t_j = x'b + a_j``. Its logarithm is concave.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_semiparam.core.design import Design, finish_gram
from torch_semiparam.core.linalg import MOST_COLUMNS, solver_of, symmetric_of
from torch_semiparam.core.rows import Batch, Rows, category_of, category_weights
from torch_semiparam.errors import DataError

_MOST_STEPS = 40  # Newton's method needs under ten, unless there is no maximum
_FAR = 1e4  # the a of the thresholds below the first category and above the last


@dataclass(frozen=True, eq=False)
class OrderedLogit:
    """The model at one point. Called on a block, it gives the rows' scores in b and then a.

    Attributes:
        coefficients: b, for the columns less their ``centre``.
        scores: the value of y that stands for each category.
    """

    coefficients: Tensor
    intercepts: Tensor
    centre: Tensor
    scores: Tensor
    total_weight: float

    def index(self, block: Batch) -> Tensor:
        offset = self.centre @ self.coefficients[: len(self.centre)]
        return block.x.matvec(self.coefficients.to(block.y)).sub_(float(offset))

    def latent(self, block: Batch) -> tuple[Tensor, Tensor]:
        """Return ``(2, n)`` twice: each row's two thresholds, with J for none, and their t."""
        count = len(self.intercepts)
        category = category_of(block.y, self.scores)
        ends = torch.cat(
            [block.y.new_tensor([_FAR]), self.intercepts.to(block.y), block.y.new_tensor([-_FAR])]
        )
        places = torch.stack([category, category + 1])
        return (places - 1) % (count + 1), ends[places] + self.index(block)

    def __call__(self, block: Batch, derivative: bool = False) -> list[tuple[Design, Tensor]]:
        """Return the block's scores, or their ``derivative`` in each row's own index."""
        places, latent = self.latent(block)
        weight = block.row_weights() / self.total_weight
        if derivative:
            own = torch.sigmoid(latent) * torch.sigmoid(-latent)
            factor = own.sum(0).clamp(min=1e-300)
            values, of_thresholds = own / factor, weight * factor
        else:
            sides = latent.new_tensor([[-1.0], [1.0]])
            own = sides * torch.sigmoid(sides * latent)
            factor, of_thresholds = own.sum(0), weight
            values = own + sides / torch.expm1(latent[0] - latent[1])
        thresholds = Design(block.x.dense[:, :0], places.T, values.T, len(self.intercepts))
        return [
            (block.x.shifted(self.centre.to(weight)), weight * factor),
            (thresholds, of_thresholds),
        ]

    def loss(self, block: Batch) -> Tensor:
        """Return the block's share of the mean log loss."""
        upper, lower = self.latent(block)[1]
        own = logsigmoid(upper) + logsigmoid(-lower) + torch.log(-torch.expm1(lower - upper))
        return -block.weighted(own).sum() / self.total_weight

    def moved(self, step: Tensor) -> OrderedLogit:
        width = len(self.coefficients)
        return replace(
            self,
            coefficients=self.coefficients + step[:width],
            intercepts=self.intercepts + step[width:],
        )


@dataclass(frozen=True)
class OrderedFit:
    """The last model, the Hessian of its mean ``loss``, and whether a maximum was ``found``."""

    model: OrderedLogit
    hessian: Tensor
    loss: float
    found: bool


def fit_ordered_logit(rows: Rows, centre: Tensor) -> OrderedFit:
    """Maximise the likelihood by Newton's method, with a full matrix of all columns."""
    assert rows.categories is not None
    scores, width = rows.categories.to(centre), rows.probe.x.width
    if width > MOST_COLUMNS:
        raise DataError(
            f"ologit takes at most {MOST_COLUMNS:,} columns, levels included; "
            "use the default method"
        )
    counts = category_weights(rows)
    if not counts.all():
        raise DataError(
            "a category has no rows left once groups whose outcome never varies are dropped"
        )
    intercepts = (1 - counts.cumsum(0)[:-1] / counts.sum()).logit()
    model = OrderedLogit(centre.new_zeros(width), intercepts, centre, scores, float(counts.sum()))
    loss = float(rows.total(model.loss))
    for _ in range(_MOST_STEPS):
        gradient, hessian = _derivatives(rows, model, counts)
        step = -solver_of(hessian)(gradient)
        gain = -float(step @ gradient) * rows.nobs
        moves = rows.group.concatenate(rows.probe.x.shifted(centre).matvec(step[:width]))
        # Under separation the gain vanishes while each step still moves some rows by about 1.
        if gain < 1e-12 and moves.abs().max() < 0.01:
            return OrderedFit(model.moved(step), hessian, loss, True)
        for _ in range(30):
            moved = model.moved(step)
            if (trial := float(rows.total(moved.loss))) <= loss * (1 + 1e-13):
                model, loss = moved, trial
                break
            step /= 2
    return OrderedFit(model, hessian, loss, False)


def _derivatives(rows: Rows, model: OrderedLogit, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gradient and the Hessian of the mean loss, given the categories' weights."""
    width, count, zeros = len(model.coefficients), len(model.intercepts), counts.new_zeros
    gradient, own = zeros(width + count), zeros(count)
    gram, cross = zeros(width + 1, width + 1), zeros(width + 1, count + 1)
    for block in rows.blocks():
        gradient += torch.cat([x.rmatvec(factor) for x, factor in model(block)])
        (x, curvature), (thresholds, _) = model(block, True)
        x.add_gram(gram, curvature)
        own += thresholds.rmatvec(curvature)
        for codes, shares in thresholds.terms():
            x.add_grouped(cross, codes, curvature if shares is None else curvature * shares)
    gradient, gram, cross, own = map(
        rows.group.total, (gradient, gram, cross[:-1, :-1].contiguous(), own)
    )
    inverse = 1 / torch.expm1(-model.intercepts.diff())
    steps = torch.eye(count).to(own).diff(dim=0)
    of_gaps = steps.T * (counts[1:-1] / model.total_weight * inverse * (1 + inverse)) @ steps
    return gradient, symmetric_of(finish_gram(gram), cross, own.diag() + of_gaps)
