"""Whatever the table, a fit is finite, or warns, or is refused with a DataError."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torch_semiparam as tsp

OURS = (tsp.DataWarning, tsp.ConvergenceWarning)
SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(sigma=1.5, size=n),
    "heavy": lambda rng, n: rng.standard_cauchy(n),
    "ties": lambda rng, n: rng.integers(4, size=n) * 1.0,
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.15),
    "dummy": lambda rng, n: rng.integers(2, size=n) * 1.0,
    "constant": lambda rng, n: np.ones(n),
}
OUTCOMES = {
    "binary": lambda rng, index: 1.0 * (index > rng.logistic(size=len(index))),
    "rare": lambda rng, index: 1.0 * (index - 4 > rng.logistic(size=len(index))),
    "count": lambda rng, index: 1.0 * rng.poisson(np.exp(np.tanh(index / 2) * 2)),
    "continuous": lambda rng, index: np.arcsinh(index) + rng.normal(size=len(index)),
}
DTYPES = ["float64", "float32", "Float64", "double[pyarrow]", "object"]

seeds = st.integers(0, 2**32 - 1)
outcomes = st.sampled_from(list(OUTCOMES))


def examples(count):
    return settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow],
    )


def draw_table(seed, rows, shapes, outcome):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({f"x{j}": SHAPES[shape](rng, rows) for j, shape in enumerate(shapes)})
    index = table.to_numpy() @ np.array([1.5, -1.0, 0.5, 1.0])[: len(shapes)]
    return table.assign(y=OUTCOMES[outcome](rng, index))


@st.composite
def odd_tables(draw):
    rows = draw(st.sampled_from([600, 150, 40, 12, 3, 1]))
    shapes = draw(st.lists(st.sampled_from(list(SHAPES)), min_size=1, max_size=4))
    table = draw_table(draw(seeds), rows, shapes, draw(outcomes))
    rng = np.random.default_rng(draw(seeds))
    for name in table.columns:
        values = table[name].to_numpy(copy=True)
        if name != "y":
            values += draw(st.sampled_from([0, 0, 2000, 1e7]))
            values *= draw(st.sampled_from([1, 1, -1, 1e-9, 1e12]))
        if wild := draw(st.sampled_from([0, 0, 0, 0, -999, 1e15])):
            values[rng.integers(rows)] = wild
        values[rng.random(rows) < draw(st.sampled_from([0, 0, 0.05, 0.4]))] = np.nan
        table[name] = pd.Series(values).astype(draw(st.sampled_from(DTYPES)))
    if levels := draw(st.sampled_from([0, 0, 3, 25])):
        labels = pd.Series([f"level {code}" for code in rng.integers(levels, size=rows)])
        table["g"] = labels.astype(draw(st.sampled_from(["object", "string", "category"])))
    return table.sort_values(draw(st.sampled_from(["y", "x0"])))


def attempt(table, **options):
    """The result, or None if the table is refused, and the kinds of warning that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = tsp.fit("y ~ .", table, progress=False, **options)
        except tsp.DataError:
            result = None
    assert not [w.message for w in caught if issubclass(w.category, RuntimeWarning)]
    return result, {w.category for w in caught if w.category in OURS}


@examples(80)
@given(odd_tables(), st.sampled_from([None, "x0"]))
def test_a_finite_fit_a_warning_or_a_refusal(table, normalize):
    result, warned = attempt(table, normalize=normalize)
    if result is None:
        return
    assert result.converged == (tsp.ConvergenceWarning not in warned)
    if result.converged:
        assert np.isfinite(result.params).all() and abs(result.params.iloc[0]) == 1
    if not warned:
        errors = result.std_errors.iloc[1:]
        assert np.isfinite(errors).all() and (errors > 0).all()
        complete = table.drop(columns="y").notna().all(axis=1)
        assert np.isfinite(result.predict(table)).equals(complete)
        assert result.nobs == len(table.dropna())


def ordinary(seed, outcome):
    table = draw_table(seed, 1000, ["normal", "normal", "ties", "dummy"], outcome)
    result, warned = attempt(table, normalize="x0")
    assert result is not None and not warned
    return table, result


def assert_close(params, errors, expected):
    """Two runs each stop within 0.1 standard error of the root."""
    assert ((params - expected.params).abs() / expected.std_errors).max() < 0.2
    np.testing.assert_allclose(errors, expected.std_errors, rtol=0.05)


@pytest.mark.parametrize("outcome", ["binary", "count", "continuous"])
class TestWhatMustNotMatter:
    @examples(4)
    @given(seeds, st.lists(st.sampled_from([1e-9, -1e-3, 7.0, -1e12]), min_size=4, max_size=4))
    def test_units(self, outcome, seed, factors):
        table, expected = ordinary(seed, outcome)
        units = pd.Series(factors, expected.params.index)
        result, _ = attempt(((table[units.index] + 2000) * units).assign(y=table.y), normalize="x0")
        back = units / abs(units["x0"])
        assert result.params["x0"] == back["x0"]
        assert_close(result.params * back, result.std_errors * back.abs(), expected)

    @examples(4)
    @given(seeds, st.sampled_from(["y", "x0", "x3"]))
    def test_row_order(self, outcome, seed, key):
        table, expected = ordinary(seed, outcome)
        result, _ = attempt(table.sort_values(key), normalize="x0")
        assert_close(result.params, result.std_errors, expected)

    @examples(4)
    @given(seeds, st.sampled_from(["float64", "Float64", "double[pyarrow]", "object"]))
    def test_incomplete_rows_and_dtypes(self, outcome, seed, dtype):
        table, expected = ordinary(seed, outcome)
        extra = (table.head(50) * 100).mask(np.eye(5, dtype=bool)[np.arange(50) % 5])
        result, _ = attempt(pd.concat([table, extra]).sort_index().astype(dtype), normalize="x0")
        pd.testing.assert_series_equal(result.params, expected.params, check_exact=True)
