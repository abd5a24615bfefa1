"""A fit gets on with the rest of torch and Lightning, and leaves the process as it was."""

import gc
import logging
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import torch
from lightning.fabric import Fabric
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DataLoader, TensorDataset

import torch_semiparam as tsp
from tests.samples import callbacks, gap, small, trainer
from torch_semiparam.config import read_config

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
X, Y = (part.bfloat16().double() for part in small(2000))
both_modes = pytest.mark.parametrize("online", [False, True])


def train(online, model=tsp.MonotoneIndexModel, rows=(X, Y), resume=None, extra=(), **arguments):
    model = model(3, solver=tsp.Solver(online=online))
    saving = any(isinstance(callback, ModelCheckpoint) for callback in extra)
    run = trainer(callbacks=[*callbacks(), *extra], enable_checkpointing=saving, **arguments)
    run.fit(model, DataLoader(TensorDataset(*rows), 500), ckpt_path=resume)
    return tsp.Result.from_model(model), run


def test_fits_in_threads_keep_their_warnings_and_change_no_setting():
    def fit(number):
        x = torch.cat([X, torch.ones(len(X), 1)], 1)
        tsp.fit_arrays(x, Y, names=["a", "b", "c", f"k{number}"], progress=False)

    logger = logging.getLogger("lightning.pytorch")
    with warnings.catch_warnings(record=True, action="always") as seen:
        before = list(warnings.filters), logger.level, list(logger.filters)
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(fit, range(6)))
        assert (warnings.filters, logger.level, logger.filters) == before
    assert sorted(str(warning.message)[:12] for warning in seen) == [
        f"dropped 'k{number}'" for number in range(6)
    ]


@both_modes
@pytest.mark.parametrize("kind", ["bf16-true", "scaler"])
def test_low_precision_does_not_reach_the_estimate(online, kind):
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    result, _ = train(
        online, **({"plugins": [scaled]} if kind == "scaler" else {"precision": kind})
    )
    assert result.converged and gap(tsp.fit_arrays(X, Y, progress=False), result) < 0.05


@both_modes
def test_metrics_reach_early_stopping_and_a_plateau_scheduler(online):
    class Scheduled(tsp.MonotoneIndexModel):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            return [optimizer], [torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)]

    _, run = train(online, Scheduled, extra=[EarlyStopping("run/distance")])
    assert 0 <= run.callback_metrics["run/distance"] < 1


@both_modes
def test_no_file_is_written_that_was_not_asked_for(tmp_path, online):
    (earlier := tmp_path / "last.ckpt").write_bytes(b"an earlier run")
    result, _ = train(online, extra=[kept := ModelCheckpoint(tmp_path, save_last=False)])
    assert earlier.read_bytes() == b"an earlier run" and len(list(tmp_path.iterdir())) == 2
    loaded = tsp.MonotoneIndexModel.load_from_checkpoint(kept.best_model_path)
    assert tsp.Result.from_model(loaded).cov.equals(result.cov)


def test_a_checkpoint_from_another_loader_or_kernel_is_refused(tmp_path):
    train(False, extra=[ModelCheckpoint(tmp_path, save_last=True)])
    with pytest.raises(tsp.DataError, match="other rows"):
        train(False, rows=small(2000, seed=1), resume=tmp_path / "last.ckpt")
    options = {"checkpoint_dir": tmp_path / "kernel", "progress": False}
    for _ in range(2):
        tsp.fit_arrays(X, Y, smoother=tsp.NadarayaWatson(kernel="gaussian"), **options)
    with pytest.raises(tsp.DataError, match="another kernel"):
        tsp.fit_arrays(X, Y, **options)


def test_a_smoother_that_was_assigned_survives_the_head_being_rebuilt():
    model = tsp.MonotoneIndexModel()
    model.head.smoother = smoother = tsp.NadarayaWatson(2)
    trainer().fit(model, tsp.TabularDataModule.from_arrays(X, Y))
    assert model.head.n_features == 3 and model.head.smoother is smoother


def test_a_batch_passes_through_fabric():
    alone, wrapped = tsp.MonotoneIndex(3), tsp.MonotoneIndex(3)
    tsp.KMBGD(alone).step(batch=(X, Y))
    Fabric(accelerator="cpu").setup(wrapped, tsp.KMBGD(wrapped))[1].step(batch=(X, Y))
    assert alone.beta.all() and torch.equal(alone.beta, wrapped.beta)


def test_a_head_can_be_averaged_and_differentiated_row_by_row():
    head = tsp.fit_arrays(X, Y, progress=False).module
    mean = AveragedModel(head, use_buffers=True)
    for _ in range(2):
        mean.update_parameters(head)
    torch.testing.assert_close(mean(X), head(X))
    (expected,) = torch.autograd.grad(head(x := X.clone().requires_grad_()).sum(), x)
    torch.testing.assert_close(torch.vmap(torch.func.grad(head))(X), expected)


def test_the_papers_config_is_found_by_name_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert read_config("paper").burn_in == 2000


@pytest.mark.parametrize("method", ["kmbgd", "akmbgd"])
def test_exposure_reaches_the_fit_through_both_doors(method):
    time = torch.linspace(0.2, 3, len(X), dtype=torch.float64)
    counts = torch.poisson(time * (X[:, 0] + 0.5 * X[:, 1]).sigmoid() * 4, torch.manual_seed(0))
    options = {"method": method, "progress": False}
    expected = tsp.fit_arrays(X[:, :2], counts / time, weights=time, **options)
    table = pd.DataFrame({"x0": X[:, 0], "x1": X[:, 1], "y": counts, "time": time})
    named = tsp.fit("y ~ x0 + x1", table, normalize="x0", exposure="time", **options)
    for result in (named, tsp.fit_arrays(X[:, :2], counts, exposure=time, **options)):
        assert gap(expected, result) < 0.05


@pytest.mark.parametrize(
    "formula", ["y ~ x0 + x2 + C(g)", "y ~ x0 + x2 | unit", "y ~ x0 + [x2 ~ q]"]
)
@pytest.mark.parametrize("method", ["kmbgd", "akmbgd", "logit"])
@pytest.mark.filterwarnings("ignore")
def test_a_fit_that_is_let_go_frees_its_rows_without_the_collector(formula, method):
    if method == "akmbgd" and "C(g)" not in formula:
        formula = "y ~ x0 + x2"
    data = tsp.simulate(9000).assign(g=lambda d: d.index % 3, unit=lambda d: d.index // 15)
    data["q"] = data["x2"] + data["x3"]
    gc.collect()
    gc.disable()
    try:
        tsp.fit(formula, data, method=method, progress=False).marginal_effects()
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        held = {type(part) for part in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()
    assert not held & {torch.Tensor, pd.DataFrame, pd.Series}


def test_a_callers_callback_can_still_read_the_trainer_after_the_fit():
    class Keeper(Callback):
        def on_fit_start(self, trainer, model):
            self.trainer = trainer

    tsp.fit_arrays(X, Y, progress=False, trainer={"callbacks": [keeper := Keeper()]})
    assert keeper.trainer.global_step > 0
