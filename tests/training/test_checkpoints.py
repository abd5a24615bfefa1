import functools
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torch_semiparam as tsp
from tests.samples import callbacks, fit, gap, grouped, small, trainer
from tests.training import signalled_run
from tests.training.signalled_run import Signal, run
from torch_semiparam.config import read_config

STORED = Path(__file__).parents[1] / "stored"


@functools.cache
def uninterrupted(config):
    return run(None, config, Signal())


@pytest.mark.parametrize(
    ("config", "name", "step", "resumes_at", "status"),
    [
        ("paper", "SIGKILL", 110, 100, -signal.SIGKILL),  # in burn-in
        ("paper", "SIGKILL", 210, 200, -signal.SIGKILL),  # while averaging
        ("default", "SIGKILL", 6, 4, -signal.SIGKILL),
        ("default", "SIGTERM", 5, 6, 143),
        ("default", "SIGINT", 2, 3, None),
    ],
)
def test_a_signalled_run_resumes_to_the_same_bits(tmp_path, config, name, step, resumes_at, status):
    command = [sys.executable, signalled_run.__file__, tmp_path, name, str(step), config]
    done = subprocess.run(command, capture_output=True)
    assert done.returncode == status or done.stderr.rstrip().endswith(b"KeyboardInterrupt")
    watcher = Signal()
    resumed, expected = run(tmp_path, config, watcher), uninterrupted(config)
    assert watcher.steps[0] == resumes_at
    assert resumed.converged and resumed.params.equals(expected.params)
    assert resumed.cov.equals(expected.cov)


def test_a_run_that_stopped_short_continues_and_a_finished_one_takes_no_step(tmp_path):
    x, y = small(3000)
    config = {"batch_size": 500, "lr": 0.5}
    options = {"progress": False, "config": config, "checkpoint_dir": tmp_path}
    expected = tsp.fit_arrays(x, y, progress=False, config=config)
    with pytest.warns(tsp.ConvergenceWarning):
        tsp.fit_arrays(x, y, trainer={"max_steps": 3}, **options)
    assert tsp.fit_arrays(x, y, **options).cov.equals(expected.cov)
    watcher = Signal()
    again = tsp.fit_arrays(x, y, trainer={"callbacks": [watcher]}, **options)
    assert again.converged and again.cov.equals(expected.cov) and not watcher.steps
    config["stopping"] = {"tolerance": 1e-4}
    assert tsp.fit_arrays(x, y, trainer={"callbacks": [watcher]}, **options).converged
    assert watcher.steps


def test_the_last_checkpoint_holds_the_estimate_link_and_covariance(tmp_path):
    x, y = small(2000)
    model = tsp.MonotoneIndexModel()
    saving = {"enable_checkpointing": True, "callbacks": callbacks()}
    saving["callbacks"].append(ModelCheckpoint(tmp_path, save_last=True))
    trainer(**saving).fit(model, tsp.TabularDataModule.from_arrays(x, y))
    for pattern in ("last.ckpt", "epoch=*.ckpt"):
        (path,) = tmp_path.glob(pattern)
        loaded = tsp.MonotoneIndexModel.load_from_checkpoint(path, weights_only=True)
        assert torch.equal(loaded(x), model(x))
        result = tsp.Result.from_model(loaded)
        assert result.converged and result.cov.equals(tsp.Result.from_model(model).cov)


@pytest.mark.parametrize(
    "fault",
    [
        *("truncated", "other rows", "other settings", "other clusters", "strata", "format 99"),
        "another kind of model",
    ],
)
def test_a_checkpoint_that_cannot_be_continued_is_refused(tmp_path, fault):
    x, y = small(1000)
    tsp.fit_arrays(x, y, progress=False, checkpoint_dir=tmp_path)
    last = tmp_path / "last.ckpt"
    if fault == "truncated":
        last.write_bytes(last.read_bytes()[:-500])
    if fault == "other rows":
        y[7] = 1 - y[7]
    if fault == "format 99":
        stored = torch.load(last)
        state = stored["state_dict"]
        state["_extra_state"] = state["_extra_state"].replace('"format": 3', '"format": 99', 1)
        torch.save(stored, last)
    if fault == "another kind of model":
        stored = torch.load(last)
        del stored["hyper_parameters"]
        torch.save(stored | {"state_dict": torch.nn.Linear(1, 1).state_dict()}, last)
    changes = {
        "strata": {"strata": torch.arange(1000) % 4},
        "other settings": {"efficient": True},
        "other clusters": {"cluster": x[:, 0].round(decimals=1)},
    }
    with pytest.raises(tsp.DataError, match=fault):
        tsp.fit_arrays(x, y, checkpoint_dir=tmp_path, **changes.get(fault, {}))


@pytest.mark.parametrize("signs", [(1, -1), (-1, 1), (-1, -1)])
def test_rows_that_differ_only_in_sign_are_other_rows(tmp_path, signs):
    x, y = small(1000)
    y = y + x[:, 0].tanh()
    tsp.fit_arrays(x, y, progress=False, checkpoint_dir=tmp_path)
    with pytest.raises(tsp.DataError, match="other rows"):
        tsp.fit_arrays(signs[0] * x, signs[1] * y, progress=False, checkpoint_dir=tmp_path)


def test_a_resumed_fit_encodes_new_rows_as_its_own_table(tmp_path):
    data = grouped(1000, levels=2)
    moved, formula = data.assign(b=data.b + 3), "y ~ a + center(b) + c"
    fit(formula, data, checkpoint_dir=tmp_path)
    resumed, fresh = fit(formula, moved, checkpoint_dir=tmp_path), fit(formula, moved)
    assert abs(resumed.predict(moved) - fresh.predict(moved)).max() < 1e-6


def stored_run(folder, **options):
    """Stopped after two steps, this made the stored checkpoint. No generator makes its rows."""
    count = torch.arange(600, dtype=torch.float64)
    x = torch.stack([(count * 0.7).sin() * 2, (count * 1.9).cos()], 1)
    y = x[:, 0] - 0.5 * x[:, 1] > (count * 5.3).tan()
    config = {"batch_size": 300, "lr": 0.5}
    return tsp.fit_arrays(x, y, checkpoint_dir=folder, config=config, progress=False, **options)


def test_a_checkpoint_of_format_1_opens_and_resumes(tmp_path):
    stored = STORED / "checkpoint-1.ckpt"
    model = tsp.MonotoneIndexModel.load_from_checkpoint(stored, weights_only=True)
    result = tsp.Result.from_model(model)
    assert not result.converged and result.nobs == 600
    assert result.params["x1"] == pytest.approx(-0.413427918425, rel=1e-9)
    assert result.std_errors["x1"] == pytest.approx(0.128908895042, rel=1e-9)
    assert result.predict(torch.ones(1, 2).double()).item() == pytest.approx(
        0.637094159704, rel=1e-9
    )

    (tmp_path / "last.ckpt").write_bytes(stored.read_bytes())
    watcher = Signal()
    resumed = stored_run(tmp_path, trainer={"callbacks": [watcher]})
    assert watcher.steps[0] == 2 and resumed.converged and gap(resumed, stored_run(None)) < 0.1


def test_a_config_of_format_1_opens():
    config = read_config(STORED / "config-1.yaml")
    assert (config.batch_size, config.smoothing.floor, config.stopping.window) == (
        3000,
        5e-5,
        10_000,
    )
