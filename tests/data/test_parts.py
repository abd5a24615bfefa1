"""A table in chunks, or shared among ranks, must come out as it does whole."""

import errno
import io
import tempfile
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

from tests.data.tables import Streamed, everything, expanded, make, matrix, on_ranks, people
from torch_semiparam.data.arrays import prepare_arrays
from torch_semiparam.data.files import delimited
from torch_semiparam.data.formula import rowwise
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.data.rows.disk import DiskRows
from torch_semiparam.errors import DataError

FORMULA = "y ~ x + scale(z) + bs(inc, df=3) + twice + d:g + g + C(firm) + C(firm > 20)"


def awkward():
    data = people(1500).sort_values("firm", ignore_index=True).assign(twice=lambda d: 2 * d.x)
    data.loc[data["firm"].isin([0, 33]), "y"] = 0
    data.loc[1400:, "g"] = "A"
    data["y"] = data["y"].map({0: "no", 1: "yes"})
    data.loc[:110, "z"] = data.loc[700, "y"] = data.loc[900, "g"] = None
    return data


def flat(batches):
    parts = [np.column_stack([expanded(b.x), b.y, b.weight]) for b in batches]
    ways = torch.cat([b.cluster for b in batches]).numpy().T
    assert all(way.max() + 1 == len(set(way)) for way in ways)
    return np.column_stack([np.concatenate(parts), *(pd.factorize(way)[0] for way in ways)])


def options(data, arrays):
    weights = data["w"].to_numpy() if arrays else "w"
    return {"weights": weights, "cluster": ["firm", "h"], "normalize": "z"}


@pytest.mark.parametrize("arrays", [False, True])
def test_streamed(arrays, monkeypatch):
    monkeypatch.setattr("torch_semiparam.data.rows.disk.block_rows", lambda columns: 64)
    data = awkward()
    whole = make(FORMULA, data, **options(data, arrays))
    with make(FORMULA, Streamed(data), **options(data, arrays)) as table:
        assert isinstance(table.rows, DiskRows)
        table.put_first(2)
        whole.put_first(2)
        assert table.report == whole.report
        assert table.encoding.variables == whole.encoding.variables
        assert table.encoding.names == whole.encoding.names
        np.testing.assert_allclose(flat([everything(table)]), flat([everything(whole)]), atol=1e-12)
        blocks = np.concatenate([expanded(block.x) for block in table.rows.blocks()])
        np.testing.assert_allclose(blocks, matrix(whole), atol=1e-12)
        picked = table.rows.take(torch.tensor([900, 3, 3]))
        np.testing.assert_array_equal(expanded(picked.x), blocks[[900, 3, 3]])
    with pytest.raises(ValueError, match="closed file"):
        everything(table)


@pytest.mark.parametrize("how", ["split", "arrays", "own", "streamed"])
def test_ranks(how):
    data = awkward()
    spec = Spec(FORMULA, **options(data, how == "arrays"))
    shards = [data[:300], data[300:1350], data[1350:]]

    def work(group):
        given = {"own": shards[group.rank], "streamed": Streamed(data)}.get(how, data)
        return prepare(spec, given, group=group, sharded=how == "own")

    tables, whole = [future.result() for future in on_ranks(3, work)], prepare(spec, data)
    for table in tables:
        assert (table.report, table.encoding.names) == (whole.report, whole.encoding.names)
        assert table.encoding.variables == whole.encoding.variables
    pooled = flat([everything(table) for table in tables])
    np.testing.assert_allclose(pooled, flat([everything(whole)]), atol=1e-12)


def test_ranks_that_each_see_one_outcome():
    data = people().sort_values("y")
    x, y = data[["x", "d"]], np.repeat([1, 2], 300)
    futures = on_ranks(2, lambda group: prepare_arrays(x, y, group=group))
    assert [everything(f.result()).y.tolist() for f in futures] == [[0] * 300, [1] * 300]


def test_one_ranks_error_is_raised_on_all():
    data = people()
    data.loc[590, "x"] = np.inf
    for future in on_ranks(2, lambda group: prepare(Spec("y ~ x + g"), data, group=group)):
        with pytest.raises(DataError, match="'x' has 1 infinite value"):
            future.result()


def test_an_expression_across_rows_is_refused_in_chunks():
    with pytest.raises(DataError, match="depends on other rows"):
        make("y ~ I(x - x.mean())", Streamed(people()))


def test_state_from_a_sample_still_spans_the_range(monkeypatch):
    monkeypatch.setattr(rowwise, "LEARNING_ROWS", 400)
    data = people(3000).assign(t=np.arange(3000.0), season=np.arange(3000) % 4)
    x = matrix(make("y ~ center(t) + center(season) + bs(z, df=3)", Streamed(data)))
    assert len(x) == 3000
    assert 0 < abs(x["center(t)"].mean()) < 30
    assert abs(x["center(season)"].mean()) < 0.2


def test_a_full_disk(monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    file = Full()
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: file)
    with pytest.raises(DataError, match=r"No space left.*TMPDIR") as error:
        make("y ~ x", Streamed(people()))
    assert file.closed, error


def test_one_pass_samples_all_of_a_text_file_without_reading_it_again_and_again(
    tmp_path, monkeypatch
):
    people(8000).assign(row=np.arange(8000)).to_csv(tmp_path / "t.csv", index=False)
    monkeypatch.setattr(delimited, "LARGE_BYTES", 1000)
    monkeypatch.setattr("torch_semiparam.data.stream.SAMPLE_ROWS", 1600)
    with mock.patch.object(delimited, "split_cells", wraps=delimited.split_cells) as passes:
        sample = matrix(prepare(Spec("y ~ x + row"), tmp_path / "t.csv", stream=True))
    assert sample["row"].tolist() == [row for row in range(8000) if row % 500 < 100]
    assert passes.call_count == 2  # one for the columns' types
