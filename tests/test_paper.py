"""The paper configuration against a transcription of the paper."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_semiparam as tsp
from tests import reference
from tests.samples import small, trainer
from torch_semiparam.config import read_config
from torch_semiparam.core.rows import positions
from torch_semiparam.core.tensors import as_rows
from torch_semiparam.equation.moments import Moments
from torch_semiparam.equation.score import Equation, estimate_link
from torch_semiparam.smoothing.kernels import epanechnikov
from torch_semiparam.training.loader import MINIBATCH_STREAM
from torch_semiparam.variance.subsamples import COVARIANCE_STREAM, outliers

CONFIG = read_config(Path(__file__).parents[1] / "configs" / "paper.yaml")
# Large enough to bind on these few rows, so that both are checked.
SMOOTHING = replace(CONFIG.smoothing, exact=True, floor=0.06, trim=0.02)
pytestmark = pytest.mark.filterwarnings("ignore::torch_semiparam.ConvergenceWarning")


def test_ten_updates_their_average_and_the_covariance_equal_plain_loops():
    x, y = small(400)
    trace = tsp.CoefficientTrace()
    covariance = tsp.SubsampleCovariance(4, size=70, robust=False, outlier_threshold=None, seed=5)
    model = tsp.MonotoneIndexModel(lr=CONFIG.lr, smoothing=SMOOTHING, solver=CONFIG.solver)
    run = trainer(max_steps=10, callbacks=[tsp.BurnIn(3), tsp.PolyakAveraging(), trace, covariance])
    run.fit(model, tsp.TabularDataModule.from_arrays(x, y, batch_size=60, seed=5))

    ordered = np.sort(x.numpy(), 0)
    paper = reference.Paper(x.numpy(), y.numpy(), SMOOTHING.floor, (ordered[8], ordered[-9]))
    rows, ours = as_rows((x, y)), trace.paths()["coefficients"]
    path = [np.array(ours[0])]
    for step in range(1, 11):
        path.append(
            paper.update(path[-1], positions(rows, 60, (5, MINIBATCH_STREAM, step)).numpy())
        )
    average = np.mean(path[4:], 0)
    subsamples = [positions(rows, 70, (5, COVARIANCE_STREAM, r)).numpy() for r in range(4)]

    assert paper.floored and not all(paper.inside)
    np.testing.assert_allclose(ours, path, rtol=1e-9)
    np.testing.assert_allclose(model.head.beta.detach(), average, rtol=1e-9)
    expected = paper.covariance(average, subsamples)
    np.testing.assert_allclose(model.head.covariance, expected, rtol=1e-9)


@pytest.mark.parametrize(("exact", "floor", "tolerance"), [(True, 0.06, 1e-9), (False, 1e-3, 0.02)])
def test_lambda_is_autograds_derivative_of_the_score(exact, floor, tolerance):
    x, y = small(1500)
    beta = torch.tensor([0.4, -0.9], dtype=torch.float64)
    smoothing = replace(SMOOTHING, exact=exact, floor=floor, trim=0.0)
    equation = Equation(
        smoothing,
        tsp.NadarayaWatson(exact=smoothing.exact),
        len(y),
        torch.zeros(3, dtype=torch.float64),
    )
    estimate = estimate_link(as_rows((x, y)), equation, torch.cat([beta.new_ones(1), beta]))
    h = estimate.smoother.bandwidth

    def score(beta):
        z = x[:, 0] + x[:, 1:] @ beta
        weights = epanechnikov((z[:, None] - z) / h, 6) / h / len(z)
        return (weights @ y / weights.sum(1).clamp(min=floor) - y) @ x[:, 1:] / len(z)

    expected = torch.autograd.functional.jacobian(score, beta)
    ours = Moments.of(estimate, estimate.slope, paper=True).total_derivative()[1:, 1:]
    assert (ours - expected).norm() < tolerance * expected.norm()
    assert (expected - expected.T).abs().max() > 1e-5


def test_the_papers_rule_stops_when_two_window_means_agree():
    x, y = small(2000)
    trace = tsp.CoefficientTrace()
    stopping = tsp.StableMeanStopping(0.002, window=40, gap=10)
    model = tsp.MonotoneIndexModel(smoothing=CONFIG.smoothing, solver=CONFIG.solver)
    run = trainer(callbacks=[stopping, trace, tsp.PolyakAveraging(50), tsp.BurnIn(20)])
    run.fit(model, tsp.TabularDataModule.from_arrays(x, y, batch_size=100))

    path = np.array(trace.paths()["coefficients"])[21:]
    gaps = [
        np.abs(path[k - 40 : k].mean(0) - path[k - 50 : k - 10].mean(0)).max()
        for k in range(50, len(path) + 1)
    ]
    assert gaps[-1] < 0.002 <= min(gaps[:-1])
    np.testing.assert_allclose(model.head.beta.detach(), path[-50:].mean(0), rtol=1e-12)


def test_the_papers_batch_size_rule():
    x, y = small(20_000)
    table = tsp.TabularDataModule.from_arrays(x, y, batch_size="paper")
    table.setup("fit")
    bandwidth = 1.5 * 20_000**-0.1  # the index has standard deviation 1.5
    drawn, _ = next(iter(table.train_dataloader()))
    assert len(drawn) == pytest.approx(20_000**0.5 * np.log(20_000) / bandwidth, rel=0.05)


def test_outlying_subsamples_are_found_in_either_matrix():
    sizes = 1 + 0.1 * torch.linspace(-1, 1, 40).reshape(20, 2)
    sizes[3, 0], sizes[11, 1] = 50, 0.01
    assert outliers(sizes, 3.0) == [3, 11]
    assert outliers(sizes, None) == []


def test_subsamples_and_all_rows_give_like_standard_errors():
    x, y = small(30_000)
    whole = tsp.fit_arrays(x, y, progress=False).std_errors[1:]
    for robust in (True, False):
        config = {"covariance": {"subsamples": 40, "robust": robust}}
        parts = tsp.fit_arrays(x, y, progress=False, config=config).std_errors[1:]
        np.testing.assert_allclose(parts, whole, rtol=0.06)
        assert (parts != whole).all()
