import pytest
import torch

from torch_semiparam.core.design import Design, finish_gram
from torch_semiparam.core.rows import Batch, MemoryRows, draw


@pytest.mark.parametrize("with_values", [False, True])
@pytest.mark.parametrize("column_major", [False, True])
def test_codes_act_as_their_dummy_matrix(with_values, column_major):
    seeded = {"generator": torch.Generator().manual_seed(0)}
    dense, v, values = (torch.randn(50, k, dtype=torch.float64, **seeded) for k in (2, 1, 2))
    first, second = torch.randint(4, (2, 50), **seeded)
    codes = torch.stack([first.where(first < 3, 6), second + 3], 1)
    dense = dense.T.contiguous().T if column_major else dense
    design = Design(dense, codes, values if with_values else None, 6)
    dummies = torch.zeros(50, 7).double().scatter_(1, codes, values if with_values else 1.0)
    matrix, v = torch.cat([dense, dummies[:, :6]], 1), v[:, 0]

    torch.testing.assert_close(design.matvec(v[:8]), matrix @ v[:8])
    torch.testing.assert_close(design.rmatvec(v), matrix.T @ v)
    torch.testing.assert_close(design[second].matvec(v[:8]), matrix[second] @ v[:8])
    gram, grouped = torch.zeros(9, 9).double(), torch.zeros(9, 4).double()
    design.add_gram(gram, v)
    torch.testing.assert_close(finish_gram(gram), matrix.T * v @ matrix)
    design.add_grouped(grouped, first, v)
    torch.testing.assert_close(grouped[:8], matrix.T * v @ torch.eye(4).double()[first])


def test_samples_and_draws_mix_a_sorted_periodic_table():
    count = torch.arange(100_000).double()
    rows = MemoryRows(Batch(Design(count[:, None]), count % 100))
    for part in (rows.sample(1000), draw(rows, 1000, (0,))):
        batch = part.take_all()
        assert len(batch.y.unique()) > 95
        assert batch.x.dense.mean() == pytest.approx(50_000, rel=0.05)
