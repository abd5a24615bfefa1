import runpy
import sys
import warnings
from pathlib import Path

import lightning as L
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torch_semiparam as tsp
from torch_semiparam.training import loader as loading

pytestmark = [
    pytest.mark.filterwarnings("ignore:::lightning"),
    pytest.mark.filterwarnings("error::torch_semiparam.ConvergenceWarning"),
]
EXAMPLES = Path(__file__).parents[2] / "examples"


def table(n=4000):
    torch.manual_seed(0)
    x = torch.randn(n, 3)
    return x, (x @ torch.tensor([1.0, 0.5, -1.0]) + 1 > torch.randn(n).exp()).float()


def fit(module, loader, callbacks, device, validation=None, **options):
    settings = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    settings |= {"accelerator": device.type, "devices": 1, "enable_model_summary": False}
    trainer = L.Trainer(callbacks=callbacks, **{**settings, **options})
    trainer.fit(module, loader, validation)
    return trainer


def all_callbacks():
    kinds = (tsp.BurnIn, tsp.PolyakAveraging, tsp.StableMeanStopping, tsp.CoefficientTrace)
    return [kind() for kind in (*kinds, tsp.SubsampleCovariance)]


class Network(L.LightningModule):
    def __init__(self, encoder, head):
        super().__init__()
        self.automatic_optimization = False
        self.encoder, self.parts = encoder, nn.ModuleDict({"head": head})
        self.scores = []

    def forward(self, x):
        return self.parts.head(self.encoder(x))

    def training_step(self, batch):
        optimizers = self.optimizers()
        optimizers = optimizers if isinstance(optimizers, list) else [optimizers]
        self.zero_grad()
        self.manual_backward(self.parts.head.loss(self.encoder(batch[0]), batch[1]))
        for optimizer in optimizers:
            optimizer.step()
        self.last = self.parts.head.coefficients.detach()

    def validation_step(self, batch):
        self.scores.append(float((self(batch[0]) - batch[1]).square().mean()))

    def configure_optimizers(self):
        trained = [p for p in self.encoder.parameters() if p.requires_grad]
        if trained:
            return [torch.optim.Adam(trained, 1e-2), tsp.KMBGD(self.parts.head)]
        return tsp.KMBGD(self.parts.head, 0.3, n_rows=4000)


class Explained(Network):
    def head_batch(self, batch):
        assert not (self.encoder.training or torch.is_grad_enabled())
        return self.encoder(batch[0]), batch[1]


def learner(kind=Explained):
    encoder = nn.Sequential(nn.Linear(3, 16), nn.SiLU(), nn.Dropout(0.05), nn.Linear(16, 4))
    return kind(encoder, tsp.MonotoneIndex(4, learned_features=True))


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_encoder_run_predicts_and_explains_its_missing_errors(device, tmp_path, precision):
    x, y = table()
    module, rows = learner(), TensorDataset(x, y)
    callbacks = [tsp.PolyakAveraging(), tsp.CoefficientTrace(), tsp.SubsampleCovariance()]
    logger = L.pytorch.loggers.TensorBoardLogger(tmp_path)
    loaders = DataLoader(rows, 256, shuffle=True), callbacks, device, DataLoader(rows, 4000)
    with pytest.warns(tsp.DataWarning, match="not valid for features learned.*held-out"):
        fit(module, *loaders, max_epochs=3, logger=logger, precision=precision)
    head = module.cpu().parts.head
    assert module.encoder.training
    assert head.covariance.numel() == 0
    assert not head.converged
    torch.testing.assert_close(head.coefficients, module.last.cpu())
    best = (tsp.fit_arrays(x, y, progress=False).module(x) - y).square().mean()
    assert module.scores[-1] < 1.1 * best < module.scores[0]
    assert (module.eval()(x) - y).square().mean() < 1.05 * best
    assert float((module(x) - y).mean().detach()) == pytest.approx(0, abs=2e-3)

    (event,) = EventAccumulator(logger.log_dir).Reload().Tensors("estimates/text_summary")
    text = event.tensor_proto.string_val[0].decode()
    assert "held-out rows" in text
    assert "| not valid |" in text
    assert "converged" not in text.lower()


def test_unmet_stopping_rule_still_warns_under_an_encoder(device):
    loader = DataLoader(TensorDataset(*table(512)), 256)
    with pytest.warns(tsp.DataWarning), pytest.warns(tsp.ConvergenceWarning, match="stopping rule"):
        fit(learner(), loader, all_callbacks(), device, max_epochs=1)


def test_frozen_encoder_gets_the_errors_of_fit_arrays(device):
    x, y = table()
    encoder = nn.Linear(3, 3).requires_grad_(False)
    encoder.weight.copy_(torch.tensor([[2.0, 0, 0], [0, 1, 1], [0, 0, -1]]))
    expected = tsp.fit_arrays(encoder(x), y, progress=False)
    module = Explained(encoder, tsp.MonotoneIndex(3))
    callbacks = [tsp.BurnIn(10), tsp.PolyakAveraging(), tsp.SubsampleCovariance()]
    fit(
        module, DataLoader(TensorDataset(x, y), 2000, shuffle=True), callbacks, device, max_steps=30
    )
    head, errors = module.cpu().eval().parts.head, expected.std_errors.to_numpy()[1:]
    assert head.converged
    assert (abs(head.beta.detach().numpy() - expected.params.to_numpy()[1:]) < errors).all()
    assert head.covariance.diagonal().sqrt().numpy() == pytest.approx(errors, rel=0.1)
    assert len(head.link.gamma) == len(head.link.covariance) > 0


def test_missing_head_batch_fails_before_any_step(device):
    x, y = table(512)
    module = learner(Network)
    with pytest.raises(ValueError, match="head_batch"):
        fit(module, DataLoader(TensorDataset(x, y), 256), all_callbacks(), device, max_epochs=1)
    assert not hasattr(module, "last")

    module = Network(nn.Flatten(), tsp.MonotoneIndex(3))
    loader = DataLoader(TensorDataset(x[:, None], y), 256)
    with pytest.raises(tsp.DataError, match="head_batch"):
        fit(module, loader, all_callbacks(), device, max_epochs=1)
    assert not hasattr(module, "last")


@pytest.mark.parametrize(
    ("size", "drop_last", "weighted"),
    [(1, False, False), (16, False, False), (1500, True, True), (3999, False, False)],
)
def test_own_loader_gives_the_estimate_of_fit_arrays(device, size, drop_last, weighted):
    x, y = table()
    weights = [0.5 + torch.rand(len(y))] * weighted
    expected = tsp.fit_arrays(x, y, weights=weights[0] if weighted else None, progress=False)
    loader = DataLoader(TensorDataset(x, y, *weights), size, shuffle=True, drop_last=drop_last)
    model = tsp.MonotoneIndexModel(3)
    fit(model, loader, all_callbacks(), device, max_steps=200)
    result = tsp.Result.from_model(model)
    assert result.converged
    assert result.nobs == len(y)
    assert ((result.params - expected.params).abs() / expected.std_errors).max() < 0.05
    assert (result.std_errors / expected.std_errors - 1).abs().max() < 0.01


def test_endless_loader_is_refused(device, monkeypatch):
    class Endless(IterableDataset):
        def __iter__(self):
            while True:
                yield table(100)

    monkeypatch.setattr(loading, "_most_bytes", lambda: 10_000)
    with pytest.raises(tsp.DataError, match="read into memory"):
        fit(tsp.MonotoneIndexModel(3), DataLoader(Endless(), None), [], device, max_steps=5)


def run_example(name, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="ignore", category=tsp.DataWarning):
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_plain_loop_example(monkeypatch, tmp_path):
    found = run_example("plain_loop", monkeypatch, tmp_path)
    torch.testing.assert_close(found["head"].coefficients, found["truth"], atol=0.2, rtol=0)


@pytest.mark.parametrize("name", ["encoder_head", "own_dataset"])
def test_lightning_examples_find_the_truth(name, monkeypatch, tmp_path):
    result = run_example(name, monkeypatch, tmp_path)["result"]
    assert result.converged
    assert abs(result.params.iloc[1] - 0.5) < 4 * result.std_errors.iloc[1] < 0.15


def test_own_module_in_one_pass_reads_no_row_twice(device):
    class Streaming(Network):
        def configure_optimizers(self):
            return tsp.KMBGD(self.parts.head, solver=tsp.Solver(online=True))

    x, y = table(30_000)
    module, batches = Streaming(nn.Identity(), tsp.MonotoneIndex(3)), (x.split(5000), y.split(5000))
    fit(module, zip(*batches, strict=True), all_callbacks(), device, max_epochs=3)
    head, expected = module.cpu().parts.head, tsp.fit_arrays(x, y, progress=False).module
    errors = expected.covariance.diagonal().sqrt()
    assert head.converged and ((head.beta - expected.beta).abs() < 0.4 * errors).all()
    torch.testing.assert_close(
        head.covariance.diagonal().sqrt().double(), errors, rtol=0.05, atol=0
    )
