"""One pass: its estimate against the full-sample root, and each row counted once."""

import functools
import re
import warnings

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset

import torch_semiparam as tsp
from tests.samples import callbacks, fit, fit_paper, gap, grouped, small, trainer
from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, MemoryRows
from torch_semiparam.training.table_pass import TablePass

pytestmark = [
    pytest.mark.filterwarnings("ignore:::lightning"),
    pytest.mark.filterwarnings("error::torch_semiparam.ConvergenceWarning"),
    pytest.mark.filterwarnings("error::torch_semiparam.DataWarning"),
    pytest.mark.filterwarnings("ignore:.* rows came again"),
]
X, Y = small(60_000)


@functools.cache
def full_sample():
    return tsp.fit_arrays(X, Y, progress=False)


def stream(*columns, size=2000):
    """Minibatches that can be read only once."""
    return zip(*(column.split(size) for column in columns or (X, Y)), strict=True)


def run(loader, extra=(), kept=None, validation=None, resume=None, model=None, **arguments):
    model = model or tsp.MonotoneIndexModel(3, solver=tsp.Solver(online=True))
    saving = any(isinstance(callback, ModelCheckpoint) for callback in extra)
    arguments = {"max_steps": -1, "enable_checkpointing": saving, **arguments}
    chosen = [*(callbacks() if kept is None else kept), *extra]
    trainer(callbacks=chosen, **arguments).fit(model, loader, validation, ckpt_path=resume)
    return tsp.Result.from_model(model)


class Iterates(Callback):
    def __init__(self):
        self.betas = []

    def on_train_batch_end(self, trainer, model, *_):
        self.betas.append(model.head.beta.detach().clone())


@pytest.mark.parametrize("size", [500, 6000])
def test_a_stream_read_once_gives_the_full_sample_estimate_link_and_errors(size):
    model, calls = tsp.MonotoneIndexModel(3, solver=tsp.Solver(online=True)), []
    model.head.smoother.register_forward_hook(lambda *_: calls.append(model.global_step))
    result, expected = run(stream(size=size), model=model), full_sample()
    assert result.converged and result.nobs == len(Y) and gap(expected, result) < 0.4
    np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=0.03)
    assert set(calls) >= set(range(len(Y) // size))
    own, full = (fitted.predict(X[:200], alpha=0.05).to_numpy() for fitted in (result, expected))
    np.testing.assert_allclose(own[:, 0], full[:, 0], atol=0.005)
    np.testing.assert_allclose(own[:, -1] - own[:, -2], full[:, -1] - full[:, -2], rtol=0.2)
    covariances = result.module.index_covariance, expected.module.index_covariance
    torch.testing.assert_close(*covariances, atol=0.02, rtol=0)
    record = model.record
    assert (record.minibatches, record.batch_size, record.passes) == (len(Y) // size, size, 1)


def test_the_running_estimate_is_the_mean_of_the_iterates_and_the_last_alone_is_no_estimate():
    optimizer, iterates = tsp.KMBGD(tsp.MonotoneIndex(3), solver=tsp.Solver(online=True)), []
    for batch in stream(size=20_000):
        optimizer.step(batch=batch)
        iterates.append(optimizer.head.beta.detach().double().clone())
    # The first minibatch is solved, and each later one gives its own Newton estimate.
    np.testing.assert_allclose(optimizer.average, sum(iterates) / 3, rtol=1e-6)
    assert (
        gap(full_sample(), dict(zip(("x1", "x2"), optimizer.average.tolist(), strict=True))) < 0.4
    )
    with pytest.warns(tsp.ConvergenceWarning, match="add PolyakAveraging"):
        last = run(stream(size=6000), [seen := Iterates()], [tsp.SubsampleCovariance()])
    np.testing.assert_array_equal(last.params[1:], seen.betas[-1])


def test_weights_and_units_are_those_of_the_default_fit():
    weights = torch.linspace(0, 3, len(Y))[torch.randperm(len(Y), generator=torch.manual_seed(0))]
    x = X * torch.tensor([1e4, 1e-3, 1]) + torch.tensor([0, 0, 2000])
    expected = tsp.fit_arrays(x, Y, weights=weights, progress=False)
    result = run(stream(x, Y, weights, size=5000))
    assert gap(expected, result) < 0.4
    np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=0.04)
    np.testing.assert_allclose(result.predict(x[:200]), expected.predict(x[:200]), atol=0.006)


def test_a_long_burn_in_loses_no_rows():
    result = run(stream(size=6000), kept=[tsp.BurnIn(5), *callbacks()[1:]])
    assert result.nobs == len(Y) and gap(full_sample(), result) < 0.05


class Unsharded(data.IterableDataset):
    def __iter__(self):
        return stream(X[:20_000], Y[:20_000])


class Refilled(data.IterableDataset):
    def __iter__(self):
        x, y = X[:1000].clone(), Y[:1000].clone()
        for parts in stream(X[:20_000], Y[:20_000], size=1000):
            yield x.copy_(parts[0]), y.copy_(parts[1])


def loaders():
    rows = TensorDataset(X[:20_000], Y[:20_000])
    longer = TensorDataset(X[:30_000], Y[:30_000])
    chances = (torch.arange(30_000) < 20_000).double()
    drawn = data.RandomSampler(rows, replacement=True, num_samples=50_000)
    return {
        "shuffled": DataLoader(rows, 5000, shuffle=True),
        "weighted": DataLoader(longer, 5000, sampler=data.WeightedRandomSampler(chances, 20_000)),
        "subset": DataLoader(longer, 5000, sampler=data.SubsetRandomSampler(range(20_000))),
        "drawn": DataLoader(rows, None, sampler=data.BatchSampler(drawn, 5000, False)),
        "refilled": DataLoader(Refilled(), None),
        "workers": DataLoader(Unsharded(), None, num_workers=2),
    }


@functools.cache
def of_first_rows():
    return tsp.fit_arrays(X[:20_000], Y[:20_000], progress=False)


@pytest.mark.parametrize("online", [True, False])
@pytest.mark.parametrize("kind", list(loaders()))
def test_each_row_of_a_loader_counts_once(kind, online):
    model = tsp.MonotoneIndexModel(3, solver=tsp.Solver(online=online))
    result = run(loaders()[kind], model=model, min_epochs=2 * online, max_steps=200)
    assert result.nobs == 20_000 and gap(of_first_rows(), result) < (0.4 if online else 0.05)


@pytest.mark.parametrize("online", [True, False])
def test_hooks_and_limits_decide_the_rows(online):
    class Rescaling(tsp.MonotoneIndexModel):
        def on_after_batch_transfer(self, batch, _):
            x, y = batch
            return x * torch.tensor([1, 10, 1]), y

    expected = of_first_rows().params / [1, 10, 1]
    batches = data.BatchSampler(range(len(Y)), 5000, False)
    loader = DataLoader(TensorDataset(X, Y), None, sampler=batches)
    table = tsp.TabularDataModule.from_arrays(X[:20_000], Y[:20_000])
    for source, limit in ((loader, 4), (table, 1.0)):
        model = Rescaling(3, solver=tsp.Solver(online=online))
        result = run(source, model=model, limit_train_batches=limit, max_steps=200)
        assert result.nobs == 20_000 and gap(result, expected) < 0.4


def test_the_default_mode_refuses_a_stream_that_cannot_be_read_twice():
    with pytest.raises(tsp.DataError, match="online=True"):
        run(stream(X[:6000], Y[:6000]), model=tsp.MonotoneIndexModel(3))


def test_rows_that_repeat_in_other_minibatches_are_reported():
    order = torch.randperm(40_000, generator=torch.manual_seed(0)) % 20_000
    with pytest.warns(tsp.DataWarning, match="about 50% of the rows repeat"):
        run(stream(X[order], Y[order], size=5000))


@pytest.mark.parametrize("online", [True, False])
def test_a_loaders_collinear_columns_are_named(online):
    dummies = torch.nn.functional.one_hot(torch.arange(3000) % 2)
    loader = DataLoader(TensorDataset(torch.cat([X[:3000], dummies], 1).float(), Y[:3000]), 1000)
    model = tsp.MonotoneIndexModel(5, solver=tsp.Solver(online=online))
    with warnings.catch_warnings(record=True, action="always") as seen:
        trainer().fit(model, loader)
    assert any(re.search("3'?, '?x?4'? are collinear", str(each.message)) for each in seen)


def test_a_rare_event_is_fitted_as_by_default():
    x, _ = small(150_000)
    noise = torch.randn(len(x), generator=torch.manual_seed(0))
    y = (x @ torch.tensor([1, 0.5, -1]).double() + noise > 4.5).double()
    result, expected = run(stream(x, y, size=5000)), tsp.fit_arrays(x, y, progress=False)
    assert gap(expected, result) < 0.4 and " 1 iterate" not in str(result.summary())
    np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=0.05)


def test_a_sorted_table_is_mixed_first():
    table = grouped(50_000).sort_values(["y", "g"])
    result, expected = (fit("y ~ a + b + c + C(g)", table, method=m) for m in ("akmbgd", "kmbgd"))
    assert result.converged and result.nobs == 50_000 and gap(expected, result) < 0.4
    assert "AKMBGD" in str(result.summary())


@pytest.mark.parametrize("seed", [None, 0])
def test_a_tables_minibatches_hold_each_row_once_and_each_cluster_together(seed):
    rows = torch.arange(30_007)
    table = Batch(Design(rows[:, None].double()), rows.double(), None, rows[:, None] % 99)
    taken = torch.cat([each.batch.y for each in TablePass(MemoryRows(table), 3000, seed)]).long()
    assert torch.equal(taken.sort().values, rows) and len((taken % 99).unique_consecutive()) == 99


def test_a_stream_that_is_solved_whole_gets_the_default_fits_warnings():
    x = torch.stack([X[:4000, 0], X[:4000, 1], (torch.arange(4000) % 2).double()], 1)
    y = x @ torch.tensor([1, 0.5, 40]).double() + 0.1 * X[:4000, 2]
    with pytest.warns(tsp.DataWarning, match="'x2': rests on the least squares shape"):
        run(stream(x, y))


def test_stopping_at_a_wanted_precision():
    wanted, rows = 1.4 * full_sample().std_errors.max(), stream()
    result = run(rows, kept=[*callbacks()[:2], tsp.StableMeanStopping(wanted), callbacks()[3]])
    assert 0.85 * wanted < result.std_errors.max() < 1.001 * wanted
    assert result.converged and next(rows)
    with pytest.warns(tsp.DataWarning, match="above the tolerance"):
        run(stream(size=20_000), kept=[*callbacks()[:2], tsp.StableMeanStopping(1e-4)])


class Resumable:
    position = 0

    def __iter__(self):
        while self.position < len(Y):
            self.position += 3000
            yield X[self.position - 3000 : self.position], Y[self.position - 3000 : self.position]

    def state_dict(self):
        return {"position": self.position}

    def load_state_dict(self, state):
        self.position = state["position"]


class Killed(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise RuntimeError("killed")


def saving(folder):
    return ModelCheckpoint(folder, save_last=True, save_top_k=0, every_n_train_steps=1)


def in_order():
    batches = data.BatchSampler(range(len(Y)), 3000, False)
    return DataLoader(TensorDataset(X, Y), None, sampler=batches)


@functools.cache
def uninterrupted():
    return run(Resumable())


@pytest.mark.parametrize(
    ("loader", "step"),
    [(Resumable, 3), (Resumable, 9), (in_order, 9), (lambda: stream(size=3000), 9)],
)
def test_a_killed_run_ends_on_the_same_bits(tmp_path, loader, step):
    with pytest.raises(RuntimeError, match="killed"):
        run(loader(), [saving(tmp_path), Killed(step)])
    resumed = run(loader(), resume=tmp_path / "last.ckpt", max_epochs=1)
    assert resumed.nobs == len(Y) and resumed.params.equals(uninterrupted().params)
    assert resumed.cov.equals(uninterrupted().cov)


def test_a_finished_run_goes_on_with_new_rows_and_not_with_old(tmp_path):
    def shuffled(rows):
        part = TensorDataset(X[rows], Y[rows])
        order = data.BatchSampler(data.RandomSampler(part), 5000, False)
        return DataLoader(part, None, sampler=order)

    last, first = tmp_path / "last.ckpt", slice(30_000)
    before = run(shuffled(first), [saving(tmp_path)], max_epochs=1)
    again = run(shuffled(first), resume=last, max_epochs=1)
    assert again.converged and again.nobs == 30_000 and again.params.equals(before.params)
    more = run(shuffled(slice(30_000, None)), resume=last, max_epochs=1)
    assert more.converged and more.nobs == len(Y) and gap(full_sample(), more) < 0.4


def test_a_table_goes_on_from_its_folder(tmp_path):
    table, options = grouped(50_000), {"method": "akmbgd", "checkpoint_dir": tmp_path}
    formula = "y ~ a + b + c + C(g)"
    for seed in (0, 1):
        assert fit(formula, table[:25_000], normalize="a", seed=seed, **options).nobs == 25_000
    result = fit(formula, table[25_000:], normalize="a", **options)
    assert result.nobs == 50_000 and gap(fit(formula, table, normalize="a"), result) < 0.4
    with pytest.raises(tsp.DataError, match="another formula"):
        fit("y ~ a + b + C(g)", table, normalize="a", **options)


@pytest.mark.parametrize("online", [True, False])
def test_validation_early_stopping_and_the_best_checkpoint(tmp_path, online):
    x, y = small(4000, seed=1)
    held = DataLoader(TensorDataset(x, y), 3000)
    best = ModelCheckpoint(tmp_path, monitor="val_loss")
    model = tsp.MonotoneIndexModel(3, solver=tsp.Solver(online=online))
    extra = [best, EarlyStopping("val_loss", patience=50), tsp.CoefficientTrace()]
    run(in_order(), extra, validation=held, model=model, val_check_interval=2, max_steps=100)
    assert [path.name for path in tmp_path.iterdir()] == [best.best_model_path.split("/")[-1]]
    loaded = tsp.MonotoneIndexModel.load_from_checkpoint(best.best_model_path)
    error = float((loaded(x) - y).square().mean().detach())
    assert error == pytest.approx(float(best.best_model_score), rel=1e-4)
    assert error < 1.01 * (full_sample().predict(x) - y).square().mean()
    assert trainer(callbacks=[]).test(loaded, held)[0]["test_loss"] == pytest.approx(error)
    torch.testing.assert_close(torch.cat(trainer().predict(loaded, held)), loaded(x).detach())


@pytest.mark.parametrize("online", [True, False])
def test_numpy_numbers_survive_a_checkpoint(tmp_path, online):
    smoothing = tsp.Smoothing(order=np.int64(4), bandwidth=np.float32(1.5))
    solver = tsp.Solver(online=np.bool_(online), anchor_every=np.int64(3))
    model = tsp.MonotoneIndexModel(
        np.int64(3), lr=np.float64(1), smoothing=smoothing, solver=solver
    )
    kept = [tsp.BurnIn(np.int64(0)), callbacks()[1], tsp.StableMeanStopping(np.float64(0.1))]
    table = tsp.TabularDataModule.from_arrays(X[:3000], Y[:3000], batch_size=np.int64(1000))
    with warnings.catch_warnings(action="ignore"):
        run(table, [saving(tmp_path)], kept, model=model, max_steps=4)
    loaded = tsp.MonotoneIndexModel.load_from_checkpoint(tmp_path / "last.ckpt", weights_only=True)
    assert (loaded.smoothing, loaded.solver) == (smoothing, solver)


def test_a_plain_loop_has_the_average_too():
    optimizer = tsp.KMBGD(tsp.MonotoneIndex(3), solver=tsp.Solver(online=True))
    for batch in stream(size=7001):
        optimizer.step(batch=batch)
    optimizer.flush()
    assert (
        gap(full_sample(), {"x1": float(optimizer.average[0]), "x2": float(optimizer.average[1])})
        < 0.4
    )


@pytest.mark.parametrize("errors", ["cauchy", "normal"])
def test_long_tails_where_the_link_is_flat_are_no_cause_for_a_warning(errors):
    assert fit_paper(tsp.simulate(40_000, errors), method="akmbgd").converged


def test_a_large_file_is_read_with_no_copy_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_semiparam.data.files.parquet.LARGE_ROWS", 1000)
    monkeypatch.setattr("torch_semiparam.data.stream.SAMPLE_ROWS", 8000)
    monkeypatch.setattr("torch_semiparam.data.rows.disk.tempfile", None)
    table = grouped(50_000, levels=3)
    table.loc[::100, "b"] = np.nan
    table.to_parquet(path := tmp_path / "rows.parquet")
    formula, options = "y ~ a + b + c + C(g)", {"normalize": "a", "config": {"batch_size": 2000}}
    result = fit(formula, path, method="akmbgd", **options)
    assert result.converged and gap(fit(formula, table, normalize="a"), result) < 0.4
    assert "49,500 of 50,000" in str(result.summary()) and "500 rows" in str(result.summary())
    options |= {"method": "akmbgd", "checkpoint_dir": tmp_path / "run"}
    with pytest.raises(RuntimeError, match="killed"):
        fit(formula, path, trainer={"callbacks": [Killed(19)]}, **options)
    for _ in range(2):
        resumed = fit(formula, path, **options)
        assert resumed.params.equals(result.params) and resumed.nobs == 49_500
