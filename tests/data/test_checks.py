import json

import numpy as np
import pandas as pd
import pytest

from tests.data.tables import everything, make, matrix, people
from torch_semiparam.errors import DataError


def full_rank(table):
    x = matrix(table).assign(constant=1.0)
    return np.linalg.matrix_rank(x) == x.shape[1]


def test_constant_groups_are_dropped_until_none_is_left():
    data = people()
    data.loc[data["firm"] == 0, "y"] = 1
    # Level 1 of h varies only through firm 0, and firm 9 only through that level.
    data.loc[data["firm"] == 9, "y"] = 1
    extra = people(3).assign(firm=[0, 5, 9], h=1, y=[1, 0, 0])
    data = kept = pd.concat([data, extra], ignore_index=True)
    for _ in range(5):
        for name in ("firm", "h"):
            kept = kept[kept.groupby(name)["y"].transform("nunique") == 2]
    table = make("y ~ x + C(firm) + C(h)", data)
    np.testing.assert_array_equal(everything(table).x.dense[:, 0], kept["x"])
    assert table.report.dropped_levels == {"C(firm)": ["0", "9"], "C(h)": ["1"]}
    assert sum(table.report.dropped_rows.values()) == len(data) - len(kept)
    assert table.encoding.names[1] == "C(firm)[T.2]"
    assert full_rank(table)


def test_counts_lose_only_the_levels_that_are_all_zero():
    data = people()
    data["y"] = np.select([data["h"] == 4, data["h"] == 7], [0, 1], data["firm"])
    assert make("y ~ x + C(h)", data).report.dropped_levels == {"C(h)": ["4"]}
    data["y"] = np.where(data["h"] == 4, 0, data["z"])
    assert make("y ~ x + C(h)", data).report.nobs == 600


def test_a_constant_cell_of_an_interaction():
    data = people()
    cell = (data["g"] == "a") & (data["h"] == 4)
    table = make("y ~ x + g * C(h)", data.assign(y=data["y"].mask(cell, 0)))
    assert table.report.dropped_levels == {"g:C(h)": ["a:4"]}
    assert len(table.encoding.names) == 1 + 10
    assert full_rank(table)


@pytest.mark.parametrize("rows", [600, 40_000])
def test_a_rare_dummy_that_predicts_perfectly(rows):
    data = people(rows).assign(rare=0, harmless=0)
    data.loc[data.index[data["y"] == 1][:3], "rare"] = 1
    data.loc[[data.index[data["y"] == y][-1] for y in (0, 1)], "harmless"] = 1
    table = make("y ~ rare + x + harmless", data)
    assert table.encoding.names == ["x", "harmless"]
    assert table.report.dropped_rows == {"outcome predicted perfectly by rare": 3}
    assert sorted(table.distinct) == [0]
    np.testing.assert_array_equal(matrix(table), data[data["rare"] == 0][["x", "harmless"]])


@pytest.mark.parametrize("term", ["copy", "C(copy)"])
def test_nothing_left(term):
    with pytest.raises(DataError, match=r"copy.* predicts the outcome perfectly"):
        make(f"y ~ x + {term}", people().assign(copy=lambda d: d.y))


@pytest.mark.parametrize(
    ("terms", "normalize", "dropped"),
    [
        ("x + z + both + inc", None, {"both": "collinear with 'x', 'z'"}),
        ("x + z + both", "both", {"z": "collinear with 'both', 'x'"}),
        ("x + d + I(1 - d)", None, {"I(1 - d)": "collinear with 'd'"}),
        ("x + one", None, {"one": "constant"}),
        ("x + h + C(h) + g", None, {"h": "collinear with 'C(h)'"}),
        ("x + h + C(h) + C(firm)", None, {"h": "collinear with 'C(h)'"}),
        ("x + C(h > 9) + C(h)", None, {"C(h > 9)[T.True]": "collinear with 'C(h)'"}),
        ("x + C(one)", None, {"C(one)": "constant: its only level is 0.1"}),
    ],
)
@pytest.mark.parametrize("rows", [900, 20_000])
def test_collinear_columns_are_named(terms, normalize, dropped, rows):
    data = people(rows).assign(both=lambda d: 2 * d.x - d.z + 5, one=0.1)
    table = make(f"y ~ {terms}", data, normalize=normalize)
    assert table.report.dropped_columns == dropped
    assert full_rank(table)


def test_the_normalised_column_is_never_dropped():
    with pytest.raises(DataError, match=r"normalised column 'firm' is collinear with 'C\(firm\)'"):
        make("y ~ x + firm + C(firm)", people(), normalize="firm")


def test_disconnected_effects():
    data = people(6000)
    data["market"] = data["firm"] % 3 * 100 + np.random.default_rng(1).integers(60, size=6000)
    table = make("y ~ x + C(firm) + C(market)", data)
    assert list(table.report.dropped_columns) == ["C(firm)[T.47]", "C(firm)[T.49]"]
    assert full_rank(table)


def test_many_effects_beside_the_largest():
    data = people(3000).assign(a=lambda d: d.index % 300, b=lambda d: d.index % 150)
    table = make("z ~ x + C(a) + C(b) + C(firm)", data)
    assert len(table.encoding.names) == 1 + 299 + 49
    assert full_rank(table)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x + 1e6,
        lambda x: x + 1e9,
        lambda x: x * [1e6, 1e-6, 1],
        lambda x: (x * 1e-3).mask(np.outer(x.index < 5, [1, 1, 1]) > 0, 99999.0),
    ],
)
def test_awkward_scales_are_not_collinear(change):
    data = people()
    data[["x", "z", "d"]] = change(data[["x", "z", "d"]].astype(float))
    assert make("y ~ x * g + z + d", data).report.dropped_columns == {}
    twice = make("y ~ x + z + I(2 * z)", data)
    assert twice.report.dropped_columns == {"I(2 * z)": "collinear with 'z'"}


def real(data_dir, name, formula=None, more=""):
    formula = formula or json.loads((data_dir / "reference.json").read_text())[name]["formula"]
    return make(formula + more, data_dir / f"{name}.parquet", normalize="ldist")


def test_real_tables(data_dir):
    assert real(data_dir, "trade_panel").report.nobs == 291_412
    islands = real(data_dir, "hmr1986", more=" + n_islands").report
    assert (islands.nobs, list(islands.dropped_columns)) == (24_492, ["n_islands"])
    formula = "trade ~ ldist + cntg + lang + clny + rta + C(year) + C(exporter) + C(importer)"
    dropped = real(data_dir, "agtpa", formula).report.dropped_levels
    assert {term: len(x) for term, x in dropped.items()} == {"C(exporter)": 18, "C(importer)": 6}


@pytest.mark.parametrize(
    ("counts", "warns"),
    [
        ({0: 300, 1: 295, 9: 5}, True),
        ({0: 570, 1: 10, 9: 20}, True),
        ({1: 300, 2: 297, 3: 3}, True),
        ({0: 300, 1: 290, -1: 5, 99: 5}, True),
        ({0: 540, 1: 57, 2: 3}, False),
        ({0: 300, 1: 200, 2: 80, 3: 20}, False),
    ],
)
def test_codes_among_a_binary_outcome_warn_and_a_count_does_not(counts, warns):
    data = people().assign(y=np.repeat(list(counts), list(counts.values())))
    assert ["but for" in text for text in make("y ~ x", data).report.warnings] == [True] * warns
