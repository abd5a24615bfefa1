"""Sparse sums and products against NumPy and SciPy, by the compiled loops and by their twins."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torch_semiparam.core import fused
from torch_semiparam.core.group import ALONE
from torch_semiparam.core.sparse import (
    EntrySum,
    Pattern,
    entries,
    linked_rows,
    symmetric_times,
    times,
)
from torch_semiparam.smoothing.nodes import Grid, coarsened, refined


@pytest.fixture(autouse=True, params=[0, 10**9], ids=["compiled", "plain"])
def fewest_rows(request, monkeypatch):
    monkeypatch.setattr(fused, "FEWEST_ROWS", request.param)


def triples(count, shape, seed=0):
    random = np.random.default_rng(seed)
    drawn = *(random.integers(size, size=count) for size in shape), random.normal(size=count)
    return [torch.from_numpy(own) for own in drawn]


@pytest.mark.parametrize(
    ("count", "shape"), [(0, (3, 2)), (1, (1, 1)), (40, (30, 50)), (900, (7, 9))]
)
def test_entries_at_one_place_add_up(count, shape):
    row, column, value = triples(count, shape)
    expected = np.zeros(shape)
    np.add.at(expected, (row.numpy(), column.numpy()), value.numpy())
    found = entries(row, column, value, shape)
    np.testing.assert_allclose(found.toarray(), expected, atol=1e-12)
    assert sparse.csr_array((found.data, found.indices, found.indptr), shape).has_canonical_format


@pytest.mark.parametrize(("row", "column"), [(-1, 0), (0, -1), (3, 0), (0, 2)])
def test_an_entry_outside_the_matrix_is_refused(row, column):
    with pytest.raises(IndexError):
        Pattern.of(torch.tensor([row]), torch.tensor([column]), (3, 2))


def test_editing_a_matrix_leaves_its_pattern_whole():
    pattern = Pattern.of(*triples(40, (9, 9))[:2], (9, 9))
    data = torch.arange(float(pattern.size))
    before = pattern.matrix(data).toarray()
    pattern.matrix(data % 2).eliminate_zeros()
    assert (pattern.matrix(data).toarray() == before).all()


def test_entries_are_added_up_across_sorts(monkeypatch):
    monkeypatch.setattr("torch_semiparam.core.sparse._MOST_WAITING", 100)
    given, sums = triples(900, (20, 30)), EntrySum((20, 30))
    for block in zip(*(own.split(70) for own in given), strict=True):
        sums.add(*block)
    np.testing.assert_allclose(sums.total(ALONE).toarray(), entries(*given, (20, 30)).toarray())


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("count", [30, 90, 200])
def test_rows_are_linked_by_chains_of_shared_columns(count, seed):
    links = abs(entries(*triples(count, (60, 70), seed), (60, 70)))
    groups = connected_components(links @ links.T, directed=False)[1]
    assert linked_rows(links).tolist() == [groups.tolist().index(own) for own in groups]


@pytest.mark.parametrize("seed", range(3))
def test_rows_and_columns_that_take_no_part_link_nothing(seed):
    links = abs(entries(*triples(150, (60, 70), seed), (60, 70)))
    rows, columns = (np.random.default_rng(seed).random(size) < 0.7 for size in links.shape)
    before, kept = links.toarray(), links.toarray() * rows[:, None] * columns
    groups = connected_components(kept @ kept.T, directed=False)[1].tolist()
    assert linked_rows(links, rows, columns).tolist() == [groups.index(own) for own in groups]
    assert (links.toarray() == before).all()


@pytest.mark.parametrize("shared", [0.0, 1.0])
@pytest.mark.parametrize("count", [1, 2, 30])
def test_vectors_that_differ_little_are_multiplied_exactly_in_any_units(count, shared):
    random = np.random.default_rng(0)
    matrix, units = random.normal(size=(90, 90)), np.r_[1e12, np.ones(89)]
    matrix = (matrix + matrix.T) * units * units[:, None]
    vectors = np.eye(90, count) + shared * random.normal(size=(90, 1)) / units[:, None]
    for own in (matrix, matrix.T):
        found = symmetric_times(torch.from_numpy(own), torch.from_numpy(vectors))
        np.testing.assert_allclose(found, matrix @ vectors, rtol=1e-9)


@pytest.mark.parametrize("width", [1, 2, 4, 7])
def test_products_by_row_and_by_column(width):
    matrix = entries(*triples(300, (20, 30)), (20, 30))
    for own in (matrix, matrix.T):
        vectors = torch.randn(width, own.shape[1], dtype=torch.float64).T
        np.testing.assert_allclose(times(own, vectors), own.toarray() @ vectors.numpy(), atol=1e-12)
    with pytest.raises(ValueError, match="mismatch"):
        times(matrix, vectors)


def test_a_grid_is_thinned_as_rows_are_binned_on_it():
    grid, sums = Grid(-1.0, 0.1, 41), torch.rand(3, 41, dtype=torch.float64)
    location = grid.thinned(4).locate(grid.points(sums))
    torch.testing.assert_close(coarsened(sums, 4), location.collect(sums, 11))
    torch.testing.assert_close(refined(sums[:, :11], 4), location.read(sums[:, :11]))
