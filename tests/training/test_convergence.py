"""No door returns a failed run's numbers as if they were estimates."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_semiparam as tsp
from tests.samples import callbacks, small, trainer

RAW = {"precondition": False, "anchor_every": None}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trainer": {"max_steps": 1}}, "stopping rule"),
        ({"efficient": True, "trainer": {"max_steps": 1}}, "stopping rule"),
        ({"config": {"lr": 1e300, "solver": RAW}}, "diverged"),
    ],
)
def test_fit_says_so(options, message):
    with pytest.warns(tsp.ConvergenceWarning, match=message):
        result = tsp.fit_arrays(*small(2000), progress=False, **options)
    assert not result.converged and not result.module.converged
    assert "NOT CONVERGED" in str(result.summary())


def test_a_run_that_stands_still_far_from_the_root_is_caught():
    config = {"lr": 1e-9, "burn_in": 0, "stopping": {"window": 5, "gap": 2}}
    with pytest.warns(tsp.ConvergenceWarning, match="from the full-sample root"):
        result = tsp.fit_arrays(*small(2000), config={**config, "solver": {**RAW, "start": False}})
    assert not result.converged


@pytest.mark.parametrize("with_callbacks", [False, True])
@pytest.mark.parametrize("own_loader", [False, True])
@pytest.mark.filterwarnings("ignore:.*does not have many workers")
def test_the_trainer_says_so(with_callbacks, own_loader):
    x, y = small(2000)
    model = tsp.MonotoneIndexModel(3, solver=tsp.Solver(start=False))
    data = tsp.TabularDataModule.from_arrays(x, y)
    data = DataLoader(TensorDataset(x, y), 500) if own_loader else data
    with pytest.warns(tsp.ConvergenceWarning):
        trainer(max_steps=1, callbacks=callbacks() if with_callbacks else []).fit(model, data)
    assert not model.head.converged and not tsp.Result.from_model(model).converged


def test_an_untrained_model_has_not_converged():
    assert not tsp.MonotoneIndexModel(3).head.converged


def test_a_further_step_withdraws_the_standard_errors():
    x, y = small(2000)
    head = tsp.fit_arrays(x, y, progress=False).module
    assert head.converged and head.covariance.shape == (2, 2)
    tsp.KMBGD(head, solver=tsp.Solver(start=False)).step(batch=(x[:100], y[:100]))
    assert not head.converged and head.covariance.numel() == 0


def test_a_dummy_that_shares_no_index_values_is_marked():
    x, _ = small(4000)
    dummy = (torch.arange(4000) % 2).double()
    y = x[:, 0] + 0.5 * x[:, 1] + 40 * dummy + 0.1 * x[:, 2]
    with pytest.warns(tsp.DataWarning, match="'x2': rests on the least squares shape"):
        result = tsp.fit_arrays(torch.stack([x[:, 0], x[:, 1], dummy], 1), y, progress=False)
    assert result.params["x1"] == pytest.approx(0.5, abs=0.02)


def test_a_scheduler_is_stepped_after_each_update():
    class Scheduled(tsp.MonotoneIndexModel):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)]

    model, run = Scheduled(), trainer()
    run.fit(model, tsp.TabularDataModule.from_arrays(*small(2000)))
    assert model.head.converged and run.global_step > 1
    assert run.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.9**run.global_step)
