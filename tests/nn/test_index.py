import copy
import io
import subprocess
import sys

import numpy as np
import pytest
import torch

from torch_semiparam.nn import MonotoneIndex
from torch_semiparam.nn.lookup import BLOCK
from torch_semiparam.optim import KMBGD
from torch_semiparam.smoothing.table import knot_points

TRUTH = [1.0, 0.5, -2.0]


@pytest.fixture
def rows(device):
    torch.manual_seed(0)
    x = torch.randn(20_000, 3, dtype=torch.float64, device=device)
    probability = 0.5 + (x @ x.new_tensor(TRUTH)).atan() / torch.pi
    return x, torch.bernoulli(probability), probability


@pytest.fixture
def head(rows, device):
    head = MonotoneIndex(3, device=device, dtype=torch.float64)
    head.beta.data = head.beta.new_tensor(TRUTH[1:])
    return head.fit_link(*rows[:2]).eval()


def test_link_is_near_the_truth_and_row_by_row(head, rows):
    x, _, probability = rows
    assert (head(x) - probability).abs().mean() < 0.015
    beside_a_wild_row = head(torch.cat([x[:5], x[:1] * 1e9]))[:5]
    torch.testing.assert_close(beside_a_wild_row, head(x)[:5])
    torch.testing.assert_close(head(x[0]), head(x)[0])
    torch.testing.assert_close(head(x.view(100, 200, 3)), head(x).view(100, 200))


@pytest.mark.parametrize("count", [1000, 2 * BLOCK + 7])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_link_equals_numpy_interpolation(head, device, count, dtype):
    link = head.link
    index = torch.empty(count, dtype=dtype).cauchy_()
    index[:5] = torch.tensor([torch.inf, -torch.inf, torch.nan, 1e30, -1e30])
    points = link.location + link.scale * knot_points(link.table)
    expected = np.interp(index.numpy(), points.cpu().numpy(), link.table.cpu().numpy())
    np.testing.assert_allclose(link(index.to(device)).cpu(), expected, atol=5e-6)


def test_gradcheck(head, rows):
    def predict(x, beta):
        return torch.func.functional_call(head, {"beta": beta}, x)

    inputs = [tensor.detach().clone().requires_grad_() for tensor in (rows[0][:8], head.beta)]
    assert torch.autograd.gradcheck(predict, inputs, check_forward_ad=True)


def test_many_rows_have_the_derivatives_of_few(head, rows):
    x = rows[0].repeat(4, 1)
    assert len(x) > BLOCK

    def derivatives(x):
        x = x.clone().requires_grad_()
        (first,) = torch.autograd.grad(head(x).square().sum(), x, create_graph=True)
        (second,) = torch.autograd.grad(first.square().sum(), x)
        forward = torch.func.jvp(head, (x,), (torch.ones_like(x),))[1]
        mapped = torch.vmap(head)(torch.stack([x, -x]))[1]
        return [part[:100] for part in (first, second, forward, mapped)]

    torch.testing.assert_close(derivatives(x), derivatives(x[:100]))


def test_half_precision_is_computed_in_float32(head, rows, device):
    x = rows[0].float()
    expected = head(x)
    with torch.autocast(device.type, torch.bfloat16):
        torch.testing.assert_close(head(x), expected)
    torch.testing.assert_close(head(x.bfloat16()), head(x.bfloat16().float()))


def test_unfitted_link_and_wrong_width_are_named(head):
    with pytest.raises(RuntimeError, match="fit_link"):
        MonotoneIndex(3)(torch.zeros(2, 3))
    with pytest.raises(ValueError, match="2 columns"):
        head(torch.zeros(4, 2))


@pytest.mark.parametrize("anchored", [True, False])
def test_one_column_has_only_a_sign_and_a_link(device, anchored):
    torch.manual_seed(0)
    x = torch.randn(4000, 1, device=device)
    y = (-x[:, 0]).sigmoid() + 0.05 * torch.randn(4000, device=device)
    head = MonotoneIndex(1, device=device)
    optimizer = KMBGD(head, data=(x, y) if anchored else None)
    for _ in range(3):
        head.loss(x, y).backward()
        optimizer.step()
    assert optimizer.failure is None
    assert (head.eval()(x) - (-x[:, 0]).sigmoid()).abs().mean() < 0.01


def running(rows, device):
    x, y, _ = rows
    head = MonotoneIndex(3, device=device, dtype=torch.float64)
    optimizer = KMBGD(head, 0.3, n_rows=len(x))
    for part, outcome in zip(x.split(1000), y.split(1000), strict=True):
        head.loss(part, outcome)
        optimizer.step()
    return head, optimizer


@pytest.mark.parametrize("route", ["itself", "state_dict", "deepcopy", "pickle"])
def test_running_link_reaches_every_reader(rows, device, route):
    head, _ = running(rows, device)
    if route == "state_dict":
        state, head = head.state_dict(), MonotoneIndex(3, device=device, dtype=torch.float64)
        head.load_state_dict(state)
    elif route == "deepcopy":
        head = copy.deepcopy(head)
    elif route == "pickle":
        torch.save(head, file := io.BytesIO())
        assert rows[0][-1].cpu().numpy().tobytes() not in file.getvalue()
        head = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert (head(rows[0]) - rows[2]).abs().mean() < 0.04


def test_final_link_is_not_replaced_by_the_running_one(rows, device):
    head, _ = running(rows, device)
    head.fit_link(rows[0], rows[1] + 10)
    assert head.eval()(rows[0]).min() >= 10


def test_loop_without_all_rows_never_claims_convergence(rows, device):
    head, optimizer = running(rows, device)
    assert not (optimizer.converged or head.converged)
    assert optimizer.distance == torch.inf


def test_layers_import_neither_lightning_nor_pandas():
    code = (
        "import sys, torch_semiparam.nn, torch_semiparam.optim;"
        "print({'lightning', 'pytorch_lightning', 'pandas', 'sklearn'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
