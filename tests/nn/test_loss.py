import copy

import pytest
import torch
from torch import nn

from torch_semiparam import ConvergenceWarning
from torch_semiparam.nn import MonotoneIndex, Smoothing
from torch_semiparam.optim import KMBGD, Solver

BARE = Solver(start=False, precondition=False, anchor_every=None)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def binary_rows(n, device):
    x = torch.randn(n, 3, dtype=torch.float64, device=device)
    y = torch.bernoulli((x @ x.new_tensor([1.0, 0.5, -1.0])).sigmoid())
    return x, y, 0.5 + torch.rand_like(y)


def new_head(device, **options):
    head = MonotoneIndex(3, device=device, dtype=torch.float64, **options)
    head.beta.data = head.beta.new_tensor([0.2, -0.4])
    return head


@pytest.mark.parametrize(
    "settings",
    [{}, {"orthogonal": False}, {"exact": True}, {"sieve": 5}, {"orthogonal": False, "trim": 0.05}],
)
def test_gradient_is_the_optimizers_score(device, settings):
    head = new_head(device, smoothing=Smoothing(**settings))
    optimizer = KMBGD(head, solver=BARE, n_rows=100_000)
    if "trim" in settings:  # the first step sets the box
        optimizer.step(batch=binary_rows(600, device))
    batch, before = binary_rows(600, device), head.beta.detach().clone()
    head.loss(*batch).backward()
    optimizer.step(batch=batch)
    assert head.beta.grad.abs().min() > 1e-3
    torch.testing.assert_close(head.beta.grad, before - head.beta.detach(), atol=1e-12, rtol=0)


def test_value_and_gradient_equal_the_papers_formula(device):
    x, y, weights = binary_rows(500, device)
    smoothing = Smoothing(order=2, robust_scale=False, floor=1e-9, orthogonal=False, exact=True)
    head = new_head(device, smoothing=smoothing)
    z, shares = head.index(x).detach(), weights / weights.sum()

    def link(at):
        kernel = (1 - ((at[:, None] - z) / (z.std() * 500**-0.1)).square()).clamp(min=0) * weights
        return kernel @ y / kernel.sum(1)

    loss = head.loss(x.requires_grad_(), y, weights)
    loss.backward()
    torch.testing.assert_close(x.grad[:, 0], shares * (link(z) - y))
    middle, steps = shares @ z, torch.linspace(0.005, 0.995, 100).to(z)
    integrals = torch.stack([link(middle + (end - middle) * steps).mean() for end in z])
    assert loss.item() == pytest.approx(float(shares @ ((integrals - y) * (z - middle))), abs=1e-3)


def test_step_takes_the_batches_that_the_loss_saw(device):
    x, y, weights = binary_rows(600, device)
    given, implied = (new_head(device, learned_features=True) for _ in range(2))
    KMBGD(given).step(batch=(x, y, weights))
    optimizer, reused = KMBGD(implied), x.clone()
    implied.loss(reused, y, weights).backward()
    gradient = implied.beta.grad.clone()
    reused.zero_()
    optimizer.step()
    torch.testing.assert_close(implied.coefficients, given.coefficients)
    assert torch.equal(implied.beta.grad, gradient)
    implied.eval().loss(x, y)
    with pytest.raises(ValueError, match="no rows"):
        optimizer.step()


def test_step_joins_accumulated_batches(device):
    x, y, _ = binary_rows(600, device)
    given, implied = new_head(device), new_head(device)
    KMBGD(given, solver=BARE).step(batch=(x, y))
    for half in (slice(300), slice(300, None)):
        implied.loss(x[half], y[half])
    KMBGD(implied, solver=BARE).step()
    torch.testing.assert_close(implied.beta, given.beta)


def test_encoder_under_a_plain_head_is_warned_of(device):
    x, y, _ = binary_rows(100, device)
    with pytest.warns(UserWarning, match="learned_features=True"):
        new_head(device).loss(x.requires_grad_() * 2, y)
    with pytest.raises(ValueError, match="leave out data="):
        KMBGD(new_head(device, learned_features=True), data=(x, y))


@pytest.mark.parametrize("learned", [True, False])
def test_short_or_uninformative_batches_do_no_harm(device, learned):
    head = new_head(device, learned_features=learned)
    optimizer = KMBGD(head)
    x, y, _ = binary_rows(500, device)
    optimizer.step(batch=(x, y))
    before = head.coefficients.detach()
    batches = [(x[:1], y[:1]), (x[:3], y[:3]), (x, 0 * y), (x, y, 0 * y)]
    for batch in batches + [(0 * x, y)] * learned:
        assert head.loss(*batch).isfinite()
        optimizer.step()
    assert optimizer.failure is None
    torch.testing.assert_close(head.coefficients.detach(), before)


def test_loader_of_tiny_batches_is_warned_of(device):
    with pytest.warns(ConvergenceWarning, match="skips batches"):
        KMBGD(new_head(device, learned_features=True)).step(batch=binary_rows(4, device))


def nonlinear_rows(n, device):
    x = torch.randn(n, 3, device=device)
    truth = torch.special.ndtr((x[:, 0] + x[:, 1] * x[:, 2] + 1).clamp(min=0).log())
    return x, torch.bernoulli(truth), truth


def trained(encoder, width, device, *, steps=250, size=256, autocast=False):
    """The share of the true probabilities' variance that the trained network misses."""
    head = MonotoneIndex(width, learned_features=True, device=device)
    model = nn.Sequential(encoder.to(device), head)
    adam, kmbgd = torch.optim.Adam(encoder.parameters(), 1e-2), KMBGD(head)
    for _ in range(steps):
        x, y, _ = nonlinear_rows(size, device)
        adam.zero_grad()
        with torch.autocast(device.type, torch.bfloat16, enabled=autocast):
            loss = head.loss(encoder(x), y)
        loss.backward()
        adam.step()
        kmbgd.step()
    x, _, truth = nonlinear_rows(5000, device)
    assert kmbgd.failure is None
    return (model.eval()(x) - truth).square().mean() / truth.var()


class Times(nn.Module):
    def __init__(self, factor, shift=0.0):
        super().__init__()
        self.register_buffer("factor", torch.as_tensor(factor))
        self.shift = shift

    def forward(self, x):
        return x * self.factor + self.shift


def mlp(width, *after):
    return nn.Sequential(nn.Linear(3, 32), nn.SiLU(), nn.Linear(32, width), *after)


def zeroed(encoder):
    nn.init.zeros_(encoder[2].weight)
    return encoder


ENCODERS = {
    "one feature": lambda: (mlp(1), 1),
    "wide and collinear": lambda: (mlp(64), 64),
    "far from unit scale": lambda: (mlp(4, Times([1e4, 1e-2, 1.0, 30.0], 500.0)), 4),
    "dead first feature": lambda: (mlp(4, Times([0.0, 1.0, 1.0, 1.0])), 4),
    "constant at first": lambda: (zeroed(mlp(4)), 4),
}


# The best linear index misses about 0.45.
@pytest.mark.parametrize("name", ENCODERS)
def test_encoder_learns(device, name):
    assert trained(*ENCODERS[name](), device) < 0.12


def test_encoder_learns_on_small_batches(device):
    assert trained(mlp(4), 4, device, steps=600, size=32) < 0.2


def test_encoder_learns_under_bfloat16_autocast(device):
    assert trained(mlp(4), 4, device, autocast=True) < 0.12


@pytest.mark.parametrize("truth", [[-1.0, 0.0, 0.0], [0.0, 1.0, -1.0], [-0.3, 1.0, 0.0]])
def test_first_feature_may_be_useless_or_have_the_wrong_sign(device, truth):
    head, truth = MonotoneIndex(3, learned_features=True, device=device), torch.tensor(truth)
    optimizer = KMBGD(head)
    for _ in range(250):
        x = torch.randn(256, 3)
        optimizer.step(batch=(x.to(device), (2 * x @ truth > torch.randn(256)).to(device)))
    assert head.coefficients.cpu() @ truth / truth.norm() > 0.99


def test_learned_run_resumes_from_its_state(device):
    head = new_head(device, learned_features=True)
    optimizer, batches = KMBGD(head), [binary_rows(256, device) for _ in range(6)]
    for batch in batches[:3]:
        optimizer.step(batch=batch)
    resumed = KMBGD(copy.deepcopy(head))
    resumed.load_state_dict(optimizer.state_dict())
    for batch in batches[3:]:
        optimizer.step(batch=batch)
        resumed.step(batch=batch)
    torch.testing.assert_close(resumed.head.coefficients, head.coefficients)
