"""Every update, the loss and the covariance take their kernel estimates from ``head.smoother``."""

import lightning.pytorch as pl
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_semiparam as tsp
from tests.samples import callbacks, fit_paper, gap, small, trainer


class Counter(pl.Callback):
    """The calls of the layer in each step, and after the last."""

    def on_train_start(self, trainer, module):
        self.calls = []
        module.head.smoother.register_forward_hook(self.count)

    def count(self, *_):
        self.calls[-1] += 1

    def on_train_batch_start(self, *_):
        self.calls.append(0)


@pytest.mark.parametrize("solver", [{}, {"anchor_every": None}, {"efficient": True}])
@pytest.mark.filterwarnings("ignore::torch_semiparam.ConvergenceWarning")
def test_a_hook_fires_in_every_update_of_fit(solver):
    options = {"callbacks": [counter := Counter()], "max_steps": 12}
    config = {"batch_size": 500, "solver": solver}
    tsp.fit_arrays(*small(4000), config=config, trainer=options, progress=False)
    assert len(counter.calls) > 1 and min(counter.calls) >= 1


def test_a_hook_fires_in_every_update_of_a_trainer():
    loader = DataLoader(TensorDataset(*small(4000)), 500)
    trainer(callbacks=[*callbacks(), counter := Counter()]).fit(tsp.MonotoneIndexModel(3), loader)
    assert len(counter.calls) > 1 and min(counter.calls) >= 1


@pytest.mark.parametrize("learned", [False, True])
def test_a_subclass_serves_a_plain_loop_and_the_loss(learned):
    class Counting(tsp.NadarayaWatson):
        calls = 0

        def forward(self, *args, **kwargs):
            self.calls += 1
            return super().forward(*args, **kwargs)

    head = tsp.MonotoneIndex(3, learned_features=learned)
    optimizer = tsp.KMBGD(head)
    for seed in range(3):
        head.smoother = Counting()
        head.loss(*small(500, seed))
        in_loss = head.smoother.calls
        optimizer.step()
        assert head.smoother.calls > in_loss > 0


def test_a_gaussian_kernel_changes_the_fit_and_recovers_the_truth():
    data = tsp.simulate(50_000)
    result = fit_paper(data, smoother=tsp.NadarayaWatson(kernel="gaussian"))
    assert result.converged and gap(result, fit_paper(data)) > 0.02
    assert gap(result, data.attrs["coefficients"]) < 3.5


def test_a_step_uses_all_the_rows_that_the_loss_has_seen():
    x, y = small(20_000)
    whole, parts = (tsp.MonotoneIndex(3, dtype=torch.float64) for _ in range(2))
    tsp.KMBGD(whole).step(batch=(x, y))
    optimizer = tsp.KMBGD(parts)
    for rows in torch.arange(20_000).split(5000):
        parts.loss(x[rows], y[rows])
    optimizer.step()
    assert torch.equal(whole.beta, parts.beta)
