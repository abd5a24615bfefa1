"""What a control function's first stage adds to the errors (Murphy and Topel, 1985).

The index holds ``c = ρ'v``, with v the residuals of a regression on Q. Estimating them moves row
i's index by ``−Q_i' (Q'WQ)⁻¹ Σ_j w_j Q_j c_j``. So row j's score ``s_j`` becomes

    s_j − M' (Q'WQ)⁻¹ Q_j w_j c_j,   with   M = Σ_i Q_i ∂s_i'/∂z_i.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.gram import Gram
from torch_semiparam.core.gram_sums import gram_sum, project
from torch_semiparam.core.linalg import inverse_of
from torch_semiparam.core.rows import Batch, Rows, mapped
from torch_semiparam.core.sparse import Sparse, SparseSum, sparse_rows
from torch_semiparam.smoothing.scale import sample_spread
from torch_semiparam.smoothing.table import KNOTS, nearest_knot
from torch_semiparam.variance.sampling import Parts, covariance_of
from torch_semiparam.variance.scores import FitScores, with_constant

_KNOTS_A_BIN = 32  # of c; a bin is then under a tenth of its spread wide in the bulk


@dataclass(frozen=True, eq=False)
class FirstStageError:
    """A fit's ``scores`` followed by those of its first stage, with ``Q'WQ`` and M."""

    rows: Rows
    scores: FitScores
    centre: Tensor
    gram: Gram
    moved: Sparse

    @classmethod
    def of(cls, rows: Rows, scores: FitScores) -> FirstStageError:
        """Find ``Q'WQ`` and M in one pass."""
        stage, centre = _regression(rows)
        gram, moved = gram_sum(stage), SparseSum()
        for block in rows.blocks():
            q = _regressors(rows, block).shifted(centre)
            gram.add(q, block.row_weights())
            own = sparse_rows(with_constant(q, torch.ones_like(block.y)))
            moved.add(own.T.tocsr() @ sparse_rows(scores(block, True)))
        return cls(rows, scores, centre, gram.total(rows.group), moved.total(rows.group))

    def __call__(self, block: Batch) -> Parts:
        control = _control(self.rows, block, self.scores.coefficients.to(block.y))
        q = _regressors(self.rows, block).shifted(self.centre)
        return [*self.scores(block), *with_constant(q, block.weighted(control))]


def redone(rows: Rows) -> Rows:
    """Return the rows with the first stage fitted again under their weights, for the bootstrap."""
    if rows.first_stage is None:
        return rows
    (stage, centre), columns = _regression(rows), rows.first_stage.residuals
    fits = project(stage, centre, Batch.row_weights, lambda block: block.instruments.T)  # type: ignore[union-attr]

    def change(block: Batch) -> Batch:
        q, dense = _regressors(rows, block).shifted(centre), block.x.dense.clone()
        for column, fit in zip(columns, fits, strict=True):
            dense[:, column] -= q.matvec(fit[:-1]) + fit[-1]
        return replace(block, x=replace(block.x, dense=dense))

    return mapped(rows, change)


def residuals_error(rows: Rows, coefficients: Tensor, centre: Tensor) -> Tensor:
    """Return F, such that ``[x − centre, 1] F ε`` with standard normal ε is like c's error.

    That is c's regression on the exogenous columns and the fitted values ``e − v``. It leaves out
    each fixed effect's own mean of c, which says nothing of any covariate.
    """
    columns, count = rows.first_stage, len(centre)
    assert columns is not None
    units = torch.eye(count).to(centre)
    mix = torch.cat(
        [units[columns.exogenous], units[columns.endogenous] - units[columns.residuals]]
    )

    def view(block: Batch) -> Batch:
        x = replace(block.x, dense=(block.x.dense - centre) @ mix.T)
        return replace(block, x=x, y=_control(rows, block, coefficients))

    stage, size = mapped(rows, view), len(mix)
    gram = gram_sum(stage)
    for block in stage.blocks():
        gram.add(block.x, block.row_weights())
    solved = gram.total(rows.group).solve(torch.eye(stage.probe.x.width + 1, size).to(centre)).cpu()
    constant = pad(solved.new_ones(1, 1), (0, 0, len(solved) - 1, 0))
    total = float(rows.total(Batch.total_weight))
    # The slopes' errors, each with the change in the other columns that goes with it; and the mean.
    directions = torch.cat([solved, constant / total], 1)
    covariance = covariance_of(stage, lambda b: with_constant(b.x, b.weighted(b.y)), directions)
    scales = covariance.diagonal().sqrt().clamp(min=1e-150)
    values, vectors = torch.linalg.eigh(covariance / scales / scales[:, None])
    changes = torch.cat([solved @ inverse_of(solved[:size]), constant], 1)
    factor = changes * scales @ (vectors * values.clamp(min=0).sqrt())
    return torch.cat([mix.T.cpu() @ factor[:size], factor[size:]])


def binned_residuals(rows: Rows, coefficients: Tensor) -> Tensor:
    """Return ``(bins, 1 + k)``: for bins of c, the share of the rows and their mean residuals."""
    assert rows.first_stage is not None
    probe = rows.group.concatenate(_control(rows, rows.probe, coefficients))
    location, scale = sample_spread(probe, robust=True)
    columns = rows.first_stage.residuals

    def sums(block: Batch) -> Tensor:
        bins = nearest_knot(_control(rows, block, coefficients), location, scale) // _KNOTS_A_BIN
        values = pad(block.x.dense[:, columns], (1, 0), value=1.0) * block.row_weights()[:, None]
        return values.new_zeros(KNOTS // _KNOTS_A_BIN + 1, values.shape[1]).index_add_(
            0, bins, values
        )

    held = (total := rows.total(sums))[total[:, 0] > 0]
    return torch.cat([held[:, :1] / held[:, 0].sum(), held[:, 1:] / held[:, :1]], 1)


def _control(rows: Rows, block: Batch, coefficients: Tensor) -> Tensor:
    """Return each row's control function c."""
    assert rows.first_stage is not None
    return block.x.dense[:, rows.first_stage.residuals] @ coefficients[rows.first_stage.residuals]


def _regressors(rows: Rows, block: Batch) -> Design:
    """Return Q, the first stage's regressors, without its constant."""
    assert rows.first_stage is not None and block.instruments is not None
    columns = [block.x.dense.T[rows.first_stage.exogenous], block.instruments.T]
    return replace(block.x, dense=torch.cat(columns).T)


def _regression(rows: Rows) -> tuple[Rows, Tensor]:
    """Return rows with Q for x and the residuals for the instruments, and a typical row of Q."""
    assert rows.first_stage is not None
    columns = rows.first_stage.residuals

    def view(block: Batch) -> Batch:
        return replace(block, x=_regressors(rows, block), instruments=block.x.dense[:, columns])

    stage = mapped(rows, view)
    return stage, rows.group.concatenate(stage.probe.x.dense).mean(0)
