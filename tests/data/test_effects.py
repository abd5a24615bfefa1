"""Fixed effects stay codes, however many levels they have."""

import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

from tests.data.tables import Streamed, everything, make, matrix, on_ranks, people
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.errors import DataError, DataWarning

WIDE = "y ~ x + g | worker + firm^year"


@pytest.fixture
def full_rank():
    """The levels are under test here, not the search for collinear ones."""
    with mock.patch("torch_semiparam.data.checks.pipeline.find_collinear", return_value={}):
        yield


def workers(n=40_000):
    rng = np.random.default_rng(0)
    firm = rng.integers(3000, size=n)
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.normal(size=n),
            "g": rng.choice(list("abc"), n),
            "worker": np.char.add("w", rng.integers(9000, size=n).astype(str)),
            "firm": firm,
            "year": 1900 + firm % 90 + rng.integers(2, size=n),
        }
    )


def test_a_caret_after_the_bar_is_an_interaction():
    data = people()
    pd.testing.assert_frame_equal(
        matrix(make("y ~ x | g^h", data)), matrix(make("y ~ x + C(g):C(h)", data))
    )
    layout = make("y ~ x + g + C(d) | h ^ d + firm", data).encoding.layout
    assert set(layout.after_bar) == set(layout.absorbed) == {"C(h):C(d)", "C(firm)"}
    assert layout.names_at(layout.covariates) == ["x", "g[T.b]", "g[T.c]", "C(d)[T.1]"]
    assert "C(g):C(h)" in make("y ~ x | (g + h)^2", data).encoding.layout.after_bar


def test_wide_effects_have_one_dummy_for_each_cell_with_rows(full_rank):
    data = workers()
    table = make(WIDE, data)
    layout, x = table.encoding.layout, everything(table).x
    cells = data.groupby(["firm", "year"]).ngroups
    assert x.width == len(layout.names) == 3 + data.worker.nunique() - 1 + cells - 1
    names = np.array([*layout.names[1:], "base"])[x.codes[:, 2]]
    expected = "C(firm)[" + data.firm.astype(str) + "]:C(year)[" + data.year.astype(str) + "]"
    assert ((names == expected) | (names == "base")).all()
    assert expected[names == "base"].nunique() == 1


@pytest.mark.parametrize("formula, n", [(WIDE, 40_000), ("y ~ x | g^h + firm", 0)])
def test_level_values_add_up_to_the_index(full_rank, formula, n):
    data = workers() if n else people().assign(y=lambda d: d.z)
    table = make(formula, data)
    layout, x = table.encoding.layout, everything(table).x
    beta = torch.randn(x.width, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    beta[layout.covariates] = 0
    total = np.zeros(len(data))
    for term in layout.absorbed:
        values = layout.level_values(beta, term)
        columns = [name[2:-1] for name in values.index.names]
        total += values.reindex(data.set_index(columns).index).to_numpy()
    np.testing.assert_allclose(total, x.matvec(beta))


def test_wide_effects_are_stored_and_predicted_with(full_rank):
    data = workers()
    table = make(WIDE, data)
    loaded = Encoding.from_dict(json.loads(json.dumps(table.encoding.to_dict())))
    assert torch.equal(loaded.encode(data).x.codes, everything(table).x.codes)
    assert loaded.variables["worker"].absorbed and not loaded.variables["g"].absorbed
    new = data.head(3).assign(firm=[0, 0, np.nan], year=[1900, 1950, 1950])
    with pytest.warns(DataWarning, match=r"1 row where C\(firm\):C\(year\) is '0:1950'"):
        assert loaded.encode(new).valid.tolist() == [True, False, False]


def test_wide_effects_are_alike_on_disk_and_on_several_processes(full_rank):
    data = workers(20_000)
    whole = make(WIDE, data)
    with make(WIDE, Streamed(data)) as streamed:
        assert torch.equal(everything(streamed).x.codes, everything(whole).x.codes)
    parts = [f.result() for f in on_ranks(2, lambda group: prepare(Spec(WIDE), data, group=group))]
    assert parts[1].encoding.to_dict() == whole.encoding.to_dict()
    codes = torch.cat([everything(part).x.codes for part in parts])
    assert torch.equal(codes, everything(whole).x.codes)


@pytest.mark.parametrize("effect, name", [("row", r"C\(row\)"), ("a^b", r"C\(a\):C\(b\)")])
@pytest.mark.parametrize("n", [600, 20_000])
def test_an_effect_with_one_row_a_level_is_refused(effect, name, n):
    data = people(n).assign(row=np.arange(n), a=np.arange(n) // 10, b=np.arange(n) % 10)
    with pytest.raises(DataError, match=f"'{name}' has {n:,} levels, one for each row"):
        make(f"y ~ x | g + {effect}", data)


def test_the_limits_are_refused_by_name():
    data = workers()
    with pytest.raises(DataError, match=r"'x:worker' makes at least 8,.*8,000, fixed effects"):
        make("y ~ x + x:worker", data)
    limit = mock.patch("torch_semiparam.data.formula.reader.MAX_LEVELS", 10_000)
    with limit, pytest.raises(DataError, match=r"'C\(worker\)' has at least 8,\d+ levels"):
        make(WIDE, data)
