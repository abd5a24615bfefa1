"""One pass over rows in any order, with a reservoir so small that most rows are left out."""

import functools
import re
import warnings

import numpy as np
import pytest
import torch

import torch_semiparam as tsp
from tests.samples import TRUTH, callbacks, fit, gap, grouped, small, trainer
from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch

pytestmark = [
    pytest.mark.filterwarnings("ignore:::lightning"),
    pytest.mark.filterwarnings("error::torch_semiparam.ConvergenceWarning"),
    pytest.mark.filterwarnings("error::torch_semiparam.DataWarning"),
]
N, KEPT = 100_000, 1 << 14
X, Y = small(N)
PLACE = torch.arange(N)


@pytest.fixture(autouse=True)
def small_reservoir(monkeypatch):
    monkeypatch.setattr("torch_semiparam.equation.reservoir.MOST_ROWS", KEPT)


def one_pass(*columns, size=5000):
    model = tsp.MonotoneIndexModel(columns[0].shape[1], solver=tsp.Solver(online=True))
    parts = (column.split(size) if column is not None else [None] * N for column in columns)
    trainer(max_steps=-1, callbacks=callbacks()).fit(model, zip(*parts, strict=False))
    return tsp.Result.from_model(model)


def default(x, y, **options):
    with warnings.catch_warnings(action="ignore"):
        return tsp.fit_arrays(x, y, progress=False, **options)


def events(index, seed=1):
    return (
        index > torch.from_numpy(np.random.default_rng(seed).logistic(size=len(index)))
    ).double()


def assert_near(result, expected, distance=0.5, errors=0.08):
    assert result.converged and result.nobs == expected.nobs and gap(expected, result) < distance
    np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=errors)


@functools.cache
def of_all():
    return default(X, Y)


def test_a_shuffled_stream_gives_the_default_fit_and_its_bands():
    result = one_pass(X, Y)
    assert_near(result, of_all(), 0.3, 0.04)
    own, full = (each.predict(X[:200], alpha=0.05).to_numpy() for each in (result, of_all()))
    np.testing.assert_allclose(own[:, 0], full[:, 0], atol=0.004)
    np.testing.assert_allclose(own[:, -1] - own[:, -2], full[:, -1] - full[:, -2], rtol=0.25)


def test_a_stream_sorted_by_a_covariate_gives_the_default_fit():
    order = X[:, 1].argsort()
    assert_near(one_pass(X[order], Y[order]), of_all(), 1.0, 0.25)


def test_a_stream_sorted_by_the_outcome_says_that_its_order_defeats_it():
    order = Y.argsort(stable=True)
    with pytest.warns(tsp.DataWarning, match="the order of the rows defeats one pass") as seen:
        result = one_pass(X[order], Y[order])
    assert gap(result, of_all()) < 3 and len(seen) <= 2


def test_late_and_rare_levels_and_a_baseline_that_comes_last():
    period = torch.nn.functional.one_hot(PLACE * 4 // N)[:, :3]
    rare = (PLACE % 1500 == 7) & (PLACE > N // 3)
    x = torch.cat([X[:, :2], period, rare[:, None]], 1).double()
    y = events(x @ torch.tensor([1, 0.5, -1, 0.5, 1, 1]).double())
    with warnings.catch_warnings(action="ignore"):
        result, expected = one_pass(x, y), default(x, y)
    assert_near(result, expected, 0.7, 0.12)
    assert result._fit.record.fit_warnings == expected._fit.record.fit_warnings


def test_noise_and_weights_that_change_along_the_stream():
    noise = torch.randn(N, generator=torch.manual_seed(0)) * torch.where(PLACE < N // 2, 0.5, 2)
    y, weights = (X @ torch.from_numpy(TRUTH)).tanh() + noise, 1 + 9.0 * (PLACE > 0.8 * N)
    assert_near(one_pass(X, y, weights), default(X, y, weights=weights))


def test_wild_cells_do_not_pull_their_coefficient_to_zero():
    x = torch.cat([X, (PLACE[:, None] > 0.7 * N).double()], 1)
    x[::5000, 1] = 99_999
    assert_near(one_pass(x, Y), default(x, Y))


def test_a_rare_event_keeps_its_errors():
    y = events(X @ torch.from_numpy(TRUTH) - 6)
    assert_near(one_pass(X, y), default(X, y), 0.5, 0.12)


def test_drift_names_the_coefficient_and_the_place_and_the_estimate_is_pooled():
    y = events(X[:, 0] + X[:, 1] * torch.where(PLACE < 65_536, 0.5, 1.0) - X[:, 2])
    with pytest.warns(tsp.DataWarning, match="drift along the rows: 'x1' from") as seen:
        result = one_pass(X, y)
    assert_near(result, default(X, y), 1.0, 0.15)
    found = re.search(
        r"about ([\d.]+) to ([\d.]+) near row ([\d,]+)\. ", str(seen.pop(tsp.DataWarning).message)
    )
    assert [float(found[1]), float(found[2])] == pytest.approx([0.5, 1.0], abs=0.08)
    assert found[3] == "65,536"


def test_a_shift_of_the_covariates_or_of_the_links_level_is_no_drift():
    x = X + (PLACE[:, None] > N // 2) * torch.tensor([0, 1.0, 0])
    assert one_pass(x, events(x @ torch.from_numpy(TRUTH))).converged
    assert one_pass(X, events(X @ torch.from_numpy(TRUTH) + 0.2 * (PLACE > N // 2))).converged


@pytest.mark.parametrize("rows", [4, 500])
def test_clusters_that_arrive_whole(rows, monkeypatch):
    monkeypatch.setattr("torch_semiparam.equation.running._MOST_CLUSTER_SUMS", 1 << 18)
    cluster, generator = PLACE // rows, torch.manual_seed(0)
    level, shock = torch.randn(2, N // rows, generator=generator).double()[:, cluster]
    x = torch.stack([X[:, 0], X[:, 1], level], 1)
    y = events(x @ torch.from_numpy(TRUTH) + shock * (2 if rows == 4 else 0.3))
    result, expected = one_pass(x, y, None, 7 * cluster, size=4321), default(x, y, cluster=cluster)
    assert expected.std_errors.iloc[2] > 1.2 * default(x, y).std_errors.iloc[2]
    assert_near(result, expected)
    own, full = (each.predict(x[:200], alpha=0.05).to_numpy() for each in (result, expected))
    ratios = (own[:, -1] - own[:, -2]) / (full[:, -1] - full[:, -2])
    assert np.median(ratios) == pytest.approx(1, abs=0.1)


def test_a_cluster_that_comes_back_is_refused():
    with pytest.raises(tsp.DataError, match="cluster 3 comes back at row 12,000"):
        one_pass(X, Y, None, (PLACE // 1000).masked_fill(PLACE == 12_000, 3))


def test_levels_within_clusters_get_errors_only_if_cr1_is_asked_for():
    table, options = grouped(40_000), {"normalize": "a", "cluster": "g", "method": "akmbgd"}
    with pytest.warns(tsp.DataWarning) as caught:
        usual, asked = (fit("y ~ a + b | g", table, vcov=v, **options) for v in (None, "CR1"))
    assert any("the default method gives jackknife" in str(each.message) for each in caught)
    assert usual.std_errors["b"] == asked.std_errors["b"] > 0
    assert usual.std_errors.iloc[2:].isna().all() and (asked.std_errors.iloc[2:] > 0).all()


def test_a_table_is_put_in_the_order_of_its_clusters():
    table = grouped(40_000).assign(firm=[f"f{k % 400}" for k in range(40_000)])
    formula, options = "y ~ a + b + c + C(g)", {"normalize": "a", "cluster": "firm"}
    result = fit(formula, table, method="akmbgd", **options)
    assert_near(result, fit(formula, table, **options))
    assert "firm (400 clusters)" in str(result.summary())
    with pytest.raises(tsp.DataError, match="no two-way clusters"):
        fit(formula, table, method="akmbgd", cluster=["firm", "g"])


def test_the_memory_is_bounded_and_a_stored_state_goes_on_with_the_same_bits():
    def optimizer():
        return tsp.KMBGD(tsp.MonotoneIndex(3), solver=tsp.Solver(online=True))

    whole, resumed = optimizer(), optimizer()
    for step, batch in enumerate(zip(X.split(2500), Y.split(2500), strict=True)):
        whole.step(batch=batch)
        assert len(whole.online.reservoir.everything()) < 1.5 * KEPT
        if step == 20:
            resumed.load_state_dict(whole.state_dict())
        elif step > 20:
            resumed.step(batch=batch)
    whole.flush(), resumed.flush()
    assert torch.equal(whole.average, resumed.average)


def test_empty_and_weightless_minibatches_are_skipped():
    optimizer = tsp.KMBGD(tsp.MonotoneIndex(3), solver=tsp.Solver(online=True))
    first, ones = (X[:3000], Y[:3000]), torch.ones(3000)
    for batch in [
        (X[:0], Y[:0]),
        (X[-300:], Y[-300:], 0 * ones[:300]),
        (*first, ones),
        (X[:0], Y[:0]),
    ]:
        optimizer.step(batch=batch)
    optimizer.flush()
    np.testing.assert_allclose(optimizer.average, default(*first).params[1:], atol=0.01)
    with pytest.raises(tsp.DataError, match="begins at row 3,300: x has NaN"):
        optimizer.step(batch=(X[:9] / 0 * 0, Y[:9]))


def test_the_compiled_loop_agrees_with_torch(monkeypatch):
    codes = torch.empty(N, 2, dtype=torch.int64)
    codes[:, 0] = torch.tensor([0, 1, 4])[PLACE % 3]
    codes[:, 1] = torch.tensor([2, 3, 4])[PLACE // 7 % 3]
    values = torch.stack([torch.ones(N).double(), X[:, 2].flip(0)], 1)
    batch = Batch(Design(X, codes, values, 4), Y, 1 + X[:, 1].abs())[:40_003]
    optimizer = tsp.KMBGD(tsp.MonotoneIndex(7), solver=tsp.Solver(online=True))
    optimizer.step(batch=batch[:5000])
    compiled = optimizer.online.reference.residuals(batch)
    monkeypatch.setattr("torch_semiparam.core.fused.loops_over", lambda *_, **__: None)
    plain = optimizer.online.reference.residuals(batch)
    assert "importance" in vars(compiled) and "importance" not in vars(plain)
    for name in ("node", "value", "importance", "by_node", "by_column"):
        torch.testing.assert_close(getattr(compiled, name), getattr(plain, name))


def test_a_large_files_rare_column_is_not_taken_for_a_constant(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_semiparam.data.files.parquet.LARGE_ROWS", 1000)
    monkeypatch.setattr("torch_semiparam.data.stream.SAMPLE_ROWS", 1600)
    table = grouped(32_000).assign(one=1.0, day=np.arange(32_000) // 200)
    table["flag"] = 1.0 * (table.index % 2000 == 1500) + 1.0 * (table.index % 2000 == 1700)
    table.to_parquet(path := tmp_path / "rows.parquet")
    formula, options = "y ~ a + b + c + flag + one", {"normalize": "a", "cluster": "day"}
    with warnings.catch_warnings(action="ignore"):
        result = fit(formula, path, method="akmbgd", **options)
        expected = fit(formula, table, **options)
    assert list(result.params.index) == ["a", "b", "c", "flag"] and gap(expected, result) < 0.5
    np.testing.assert_allclose(result.std_errors[:3], expected.std_errors[:3], rtol=0.1)
