"""Predictions for rows unlike the fit's, and their design matrix."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_semiparam as tsp

NEW = pd.DataFrame({"x": [0.5, -1, 2, 0], "g": ["a", "?", "b", "?"], "h": ["u", "v", "?", "?"]})


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"x": random.normal(size=3000), "w": random.uniform(1, 5, 3000)})
    table = table.assign(g=random.choice(list("abc"), 3000), h=random.choice(list("uv"), 3000))
    index = table.x + (table.g == "b") - (table.h == "v") + np.sin(table.w)
    return table.assign(y=(index > random.logistic(size=3000)) * 1, e=table.w + table.x**2)


def fit(formula, table):
    return tsp.fit(formula, table, method="logit", progress=False)


def test_a_new_level_loses_only_its_own_row_unless_an_error_is_asked_for(table):
    result = fit("y ~ x + g", table)
    with pytest.warns(tsp.DataWarning, match=r"no prediction for 2 rows.*'g'.*'\?'"):
        found = result.predict(NEW)
    assert found.isna().tolist() == [False, True, False, True]
    assert found.dropna().equals(result.predict(NEW.iloc[::2]))
    with pytest.raises(tsp.DataError, match="not seen in fitting"):
        result.predict(NEW, unseen="error")
    with pytest.raises(tsp.DataError, match="unseen must be"):
        result.predict(NEW, unseen="zero")


@pytest.mark.parametrize("terms", ["g + h", "g * h", "h + x:g", "x:g:h", "w | g:h"])
def test_the_mean_level_has_the_mean_index_of_the_known_ones(table, terms):
    result, new = fit(f"y ~ x + {terms}", table), NEW.assign(w=2.0)
    expected = []
    for row in new.itertuples():
        levels = [list("abc") if row.g == "?" else [row.g], list("uv") if row.h == "?" else [row.h]]
        every = pd.MultiIndex.from_product(levels, names=["g", "h"]).to_frame(index=False)
        expected.append(result.predict(every.assign(x=row.x, w=row.w), kind="index").mean())
    np.testing.assert_allclose(result.predict(new, kind="index", unseen="mean"), expected)
    band = result.predict(new, alpha=0.05, unseen="mean")
    assert band.lower.notna().tolist() == [True, False, False, False]
    matrix = torch.tensor(result.design_matrix(new, unseen="mean").to_numpy())
    np.testing.assert_allclose(result.module(matrix).detach(), band["mean"])


def test_a_level_that_the_fit_dropped_gets_the_mean_too(table):
    with pytest.warns(tsp.DataWarning):
        result = fit("y ~ x + g", table.assign(y=table.y * (table.g != "a")))
        assert np.isnan(result.predict({"x": 0, "g": "a"})[0])
    index = result.predict({"x": [0] * 3, "g": list("abc")}, kind="index", unseen="mean")
    assert index[0] == pytest.approx(index[1:].mean())


def test_an_infinite_value_loses_only_its_own_row(table):
    result, new = fit("y ~ x + np.log(w)", table), {"x": [0, 0], "w": [0, 2]}
    with pytest.warns(tsp.DataWarning, match="1 row where 'np.log.w.' is infinite"):
        assert result.predict(new).isna().tolist() == [True, False]
    with pytest.raises(tsp.DataError, match="infinite"):
        result.predict(new, unseen="error")


@pytest.mark.parametrize("spline", ["bs(w, df=5)", "bs(w, knots=[3], degree=1)"])
def test_a_spline_goes_on_along_its_tangent(table, spline):
    result = fit(f"y ~ x + {spline}", table)
    for edge, sense in ((table.w.min(), -1), (table.w.max(), 1)):
        steps = sense * np.array([-1e-5, 0, 1, 10])
        index = result.predict({"x": [0] * 4, "w": edge + steps}, kind="index")
        slopes = np.diff(index) / np.diff(steps)
        np.testing.assert_allclose(slopes, slopes[0], rtol=1e-3)


def test_the_design_matrix_feeds_the_module(table):
    result = tsp.fit("y ~ g + scale(w) + x + x:h", table, normalize="x", progress=False)
    new = table[5:50].assign(x=table.x.mask(table.index == 7))
    matrix = result.design_matrix(new)
    assert list(matrix) == list(result.params.index) and matrix.index.equals(new.index)
    assert matrix.loc[7].isna().all() and matrix["g[T.b]"].drop(7).equals(
        (new.g == "b").drop(7) * 1.0
    )
    found = result.module(torch.tensor(matrix.to_numpy())).detach()
    np.testing.assert_allclose(found, result.predict(new))
