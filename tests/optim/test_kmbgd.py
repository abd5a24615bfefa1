import copy
import io

import numpy as np
import pytest
import torch

import torch_semiparam as tsp
from tests.samples import small
from torch_semiparam.core.tensors import as_rows
from torch_semiparam.equation.score import Equation, estimate_link
from torch_semiparam.optim.lbfgs import LBFGS
from torch_semiparam.smoothing.kernels import epanechnikov

PLAIN = tsp.Solver(precondition=False, anchor_every=None, start=False)


def head_of(width=3):
    return tsp.MonotoneIndex(width, dtype=torch.float64)


def dense_score(x, y, coefficients):
    """The default score from a whole kernel matrix, with x̃ formed explicitly."""
    z = x @ coefficients
    scale = min(z.std(), (z.quantile(0.75) - z.quantile(0.25)) / 1.349)
    h = scale * len(z) ** -0.1
    kernel = epanechnikov((z[:, None] - z) / h, 6) / h / len(z)
    density = kernel.sum(1)
    ramp = (density * scale / 0.01 - 1).clamp(0, 1)
    residual = ramp**2 * (3 - 2 * ramp) * (kernel @ y / density - y)
    return (residual @ (x - kernel @ x / density[:, None]) / len(z))[1:]


def test_the_binned_score_is_the_dense_one():
    x, y = small(2000)
    coefficients = torch.tensor([1.0, 0.2, -0.5], dtype=torch.float64)
    estimate = estimate_link(
        as_rows((x, y)),
        Equation(tsp.Smoothing(), tsp.NadarayaWatson(), 2000, x.mean(0)),
        coefficients,
    )
    torch.testing.assert_close(estimate.score(), dense_score(x, y, coefficients), rtol=2e-3, atol=0)


@pytest.mark.parametrize("batch_size", [16, 500])
def test_minibatch_steps_end_at_the_dense_root(batch_size):
    x, y = small(2000)
    head = head_of()
    optimizer = tsp.KMBGD(head, data=(x, y))
    for rows in torch.randint(2000, (100, batch_size), generator=torch.Generator().manual_seed(0)):
        optimizer.step(batch=(x[rows], y[rows]))
    assert optimizer.converged and head.beta.grad is None
    # The score's own standard error is about 0.4 / √n.
    assert dense_score(x, y, head.coefficients.detach()).abs().max() < 0.03 * 0.4 / 2000**0.5


def test_a_start_far_from_the_root_converges():
    x, y = small(3000)
    near, far = head_of(), head_of()
    far.beta.data += torch.tensor([-3.0, -4.0])
    for head, start in ((near, True), (far, False)):
        optimizer = tsp.KMBGD(head, data=(x, y), solver=tsp.Solver(start=start))
        for _ in range(60):
            optimizer.step()
    torch.testing.assert_close(far.beta, near.beta, atol=3e-3, rtol=0)


def test_a_step_that_overshoots_is_refused_and_shortened():
    search = LBFGS(torch.zeros(1), torch.ones(1))
    assert not search.accept(-torch.ones(1), -4 * torch.ones(1), -torch.ones(1))
    assert search.point.item() == 0
    assert -0.5 < search.direction(lambda v: v).item() < 0


def test_schedulers_scale_the_step():
    x, y = small(500)
    moves = []
    for factor in (1.0, 0.25):
        head = head_of()
        optimizer = tsp.KMBGD(head, solver=PLAIN)
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, factor)
        optimizer.step(batch=(x, y))
        scheduler.step()
        before = head.beta.detach().clone()
        assert optimizer.step(lambda: "closure", batch=(x, y)) == "closure"
        moves.append(head.beta.detach() - before)
    torch.testing.assert_close(moves[1], 0.25 * moves[0])


@pytest.mark.parametrize(
    "solver", [PLAIN, tsp.Solver(), tsp.Solver(efficient=True), tsp.Solver(anchor_every=None)]
)
def test_state_dict_continues_a_run_exactly(solver):
    x, y = small(3000)
    batches = [(x[k : k + 800], y[k : k + 800]) for k in range(0, 2200, 200)]
    first = tsp.KMBGD(head_of(), 0.7, data=(x, y), solver=solver)
    for batch in batches[:3]:
        first.step(batch=batch)
    file = io.BytesIO()
    torch.save(first.state_dict(), file)
    second = tsp.KMBGD(copy.deepcopy(first.head), data=(x, y), solver=solver)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    before = first.head.beta.detach().clone()
    for batch in batches[3:]:
        first.step(batch=batch)
        second.step(batch=batch)
    assert torch.equal(first.head.beta, second.head.beta)
    assert not torch.equal(first.head.beta, before)


def test_no_optimizer_moves_the_first_coefficient():
    x, _ = small(100)
    head = head_of()
    adam = torch.optim.AdamW(head.parameters(), weight_decay=0.5)
    head.index(x).square().sum().backward()
    adam.step()
    assert head.coefficients[0] == 1 and head.beta.abs().min() > 0


def test_divergence_warns_and_keeps_finite_coefficients():
    x, y = small(500)
    optimizer = tsp.KMBGD(head_of(), 1e300, solver=PLAIN)
    with pytest.warns(tsp.ConvergenceWarning, match="diverged"):
        for _ in range(5):
            optimizer.step(batch=(x * 1e6, y))
    assert not optimizer.converged and optimizer.head.beta.isfinite().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x[:, :2], y), "2 columns"),
        (lambda x, y: (x, y[1:]), "shape"),
        (lambda x, y: (x.where(x < 2, np.nan), y), "NaN or infinite"),
        (lambda x, y: (x, y, -y), "negative"),
    ],
)
def test_a_bad_batch_is_named(change, message):
    with pytest.raises(tsp.DataError, match=message):
        tsp.KMBGD(head_of()).step(batch=change(*small(200)))
