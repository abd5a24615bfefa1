"""Cross-products with absorbed levels against the full matrix, on designs of random make-up."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.data.tables import expanded
from torch_semiparam.core.design import Design
from torch_semiparam.core.gram_sums import AbsorbedSum
from torch_semiparam.core.rows import Batch, MemoryRows
from torch_semiparam.data.rows.disk import DiskRows

N = 1500


def drawn(random):
    """Effects and slopes of all sizes, some with no baseline or no first level; some weights 0."""
    sizes = [80, *random.choice([1, 5, 30, 120], random.integers(4))]
    levels, terms = int(sum(sizes)), []
    for size, stop in zip(sizes, np.cumsum(sizes), strict=True):
        own = random.integers(random.integers(2) * (size > 1), size + random.integers(2), N)
        codes = torch.tensor(np.where(own == size, levels, own + stop - size))
        terms.append(
            (codes, torch.tensor(random.normal(size=N)) if random.random() < 0.3 else None)
        )
    dense = torch.tensor(random.normal(size=(N, random.integers(6))))
    weight = torch.tensor(random.exponential(size=N) * (random.random(N) > 0.1))
    return Batch(Design.of_terms(dense, terms, levels), torch.tensor(random.normal(size=N)), weight)


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("fewest", [0, 10**9], ids=["compiled", "plain"])
@pytest.mark.parametrize("seed", range(12))
def test_absorbed_sums_and_solves_agree_with_the_full_matrix(seed, fewest, on_disk, monkeypatch):
    monkeypatch.setattr("torch_semiparam.core.fused.FEWEST_ROWS", fewest)
    monkeypatch.setattr("torch_semiparam.core.gram_sums._MOST_BORDER", [0, 12, 600][seed % 3])
    for module in ("core.rows", "data.rows.disk"):
        monkeypatch.setattr(f"torch_semiparam.{module}.block_rows", lambda columns: 400)
    batch = drawn(np.random.default_rng(seed))
    rows = DiskRows() if on_disk else MemoryRows(batch)
    if on_disk:
        rows.append(batch)
        rows.map_design(lambda x: replace(x, levels=batch.x.levels))
    root = batch.weight.sqrt().numpy()
    x, y = np.c_[expanded(batch.x), np.ones(N)] * root[:, None], batch.y.numpy() * root

    for _ in range(2):  # the second pass reuses the rows' places in the sparse sums
        sums = AbsorbedSum(rows)
        for block in rows.blocks():
            sums.add(block.x, block.weight)
        gram = sums.total(rows.group)
        np.testing.assert_allclose(gram.matrix(), x.T @ x, atol=1e-9)
    solved = gram.solve(torch.from_numpy(x.T @ y)).numpy()
    np.testing.assert_allclose(x @ solved, x @ np.linalg.lstsq(x, y, rcond=1e-9)[0], atol=1e-6)
