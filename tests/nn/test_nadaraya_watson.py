import math

import pytest
import torch
from scipy.integrate import quad

from torch_semiparam.nn import NadarayaWatson
from torch_semiparam.smoothing.kernels import epanechnikov

# The published closed forms, as (1 − u²) times a polynomial in u².
FACTORS = {
    2: lambda s: 3 / 4,
    4: lambda s: 15 / 32 * (3 - 7 * s),
    6: lambda s: 525 / 256 * (1 - 6 * s + 33 / 5 * s**2),
    8: lambda s: 315 / 4096 * (35 - 385 * s + 1001 * s**2 - 715 * s**3),
}


def by_loops(z, y, h, queries, order, weights=None, floor=1e-12):
    z, y = z.tolist(), y.tolist()
    weights = [1.0] * len(z) if weights is None else weights.tolist()
    fits = []
    for q in queries.tolist():
        top = bottom = 0.0
        for z_j, y_j, w_j in zip(z, y, weights, strict=True):
            s = ((q - z_j) / h) ** 2
            if s < 1:
                term = w_j * (1 - s) * FACTORS[order](s) / h
                top, bottom = top + term * y_j, bottom + term
        fits.append(top / sum(weights) / max(bottom / sum(weights), floor))
    return torch.tensor(fits, dtype=torch.float64, device=queries.device)


@pytest.fixture
def draw(device):
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.rand(shape, generator=generator, dtype=torch.float64).to(device)


@pytest.mark.parametrize("order", FACTORS)
def test_kernel_has_the_moments_of_its_order(order):
    def moment(power):
        kernel = lambda u: float(epanechnikov(torch.tensor(u, dtype=torch.float64), order))  # noqa: E731
        return quad(lambda u: u**power * kernel(u), -1, 1)[0]

    assert [moment(p) for p in range(order)] == pytest.approx([1] + [0] * (order - 1), abs=1e-10)
    assert abs(moment(order)) > 1e-3


@pytest.mark.parametrize("order", FACTORS)
@pytest.mark.parametrize(("exact", "tolerance"), [(True, 1e-10), (False, 5e-3)])
def test_equals_plain_loops(draw, order, exact, tolerance):
    z, y, weights, queries = draw(400), draw(400, 2), draw(400), draw(20)
    layer = NadarayaWatson(order, exact=exact)
    fit = layer(z, y, 0.3, query=queries, weights=weights)
    for column in range(2):
        expected = by_loops(z, y[:, column], 0.3, queries, order, weights)
        torch.testing.assert_close(fit[:, column], expected, atol=tolerance, rtol=0)
    expected = by_loops(z, y[:, 0], 0.3, z[:20], order)
    torch.testing.assert_close(layer(z, y[:, 0], 0.3)[:20], expected, atol=tolerance, rtol=0)


def test_floor_and_empty_neighbourhood(draw):
    z, y = draw(100), draw(100)
    queries = z.new_tensor([0.5, 1.15, 9.0])
    fit = NadarayaWatson(2, floor=0.5, exact=True)(z, y, 0.2, query=queries)
    torch.testing.assert_close(fit, by_loops(z, y, 0.2, queries, 2, floor=0.5))
    assert NadarayaWatson(2)(z, y, 0.2, query=queries)[2] == 0


@pytest.mark.parametrize(("exact", "tolerance"), [(True, 1e-5), (False, 0.03)])
def test_derivative_equals_differences_of_loops(draw, exact, tolerance):
    z, queries = draw(1000), 0.2 + 0.6 * draw(10)
    y = (3 * z).sin()
    ahead, behind = (by_loops(z, y, 0.3, queries + shift, 4) for shift in (1e-7, -1e-7))
    slope = NadarayaWatson(4, exact=exact)(z, y, 0.3, query=queries, derivative=True)
    torch.testing.assert_close(slope, (ahead - behind) / 2e-7, atol=tolerance, rtol=0)


@pytest.mark.parametrize("exact", [True, False])
def test_batch_dimensions_are_separate_problems(draw, exact):
    z, y, h, queries = draw(2, 3, 200), draw(2, 3, 200, 4), 0.2 + draw(3), draw(5)
    fit = NadarayaWatson(2, exact=exact)(z, y, h, query=queries)
    assert fit.shape == (2, 3, 5, 4)
    for i, j in [(0, 0), (0, 2), (1, 1)]:
        expected = by_loops(z[i, j], y[i, j, :, 3], float(h[j]), queries, 2)
        torch.testing.assert_close(fit[i, j, :, 3], expected, atol=1e-3, rtol=0)


def test_wild_rows_do_not_coarsen_the_grid(draw):
    z, y = draw(300), draw(300)
    z[:3] = z.new_tensor([1e12, -1e9, 1e12 + 0.0625])
    fit = NadarayaWatson(2)(z, y, 0.125)
    torch.testing.assert_close(fit[:30], by_loops(z, y, 0.125, z[:30], 2), atol=1e-3, rtol=0)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("derivative", [True, False])
def test_gradcheck_in_every_input(draw, exact, derivative):
    layer = NadarayaWatson(4, exact=exact)
    inputs = [draw(2, 12), draw(2, 12), 0.8 + draw(2), draw(3), 0.5 + draw(12)]

    def smooth(z, y, h, q, w):
        return layer(z, y, h, query=q, weights=w, derivative=derivative)

    assert torch.autograd.gradcheck(smooth, [t.requires_grad_() for t in inputs], nondet_tol=1e-10)


def test_exact_gradient_is_right_across_blocks(draw):
    z, y, h = draw(800), draw(800), draw(1)[0].add(0.2).requires_grad_()
    layer = NadarayaWatson(2, exact=True)
    layer(z, y, h).square().sum().backward()
    ahead, behind = (layer(z, y, h.item() + shift).square().sum() for shift in (1e-8, -1e-8))
    assert h.grad.item() == pytest.approx(float(ahead - behind) / 2e-8, abs=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_result_has_the_dtype_of_the_index(draw, dtype):
    z = draw(50).to(dtype)
    with torch.autocast(z.device.type, torch.bfloat16):
        assert NadarayaWatson()(z, z, 0.5).dtype == dtype


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bandwidth": 0.0}, "bandwidth"),
        ({"values": torch.ones(3)}, "shape"),
        ({"index": torch.tensor([0.0, math.nan])}, "finite"),
        ({"weights": torch.zeros(2)}, "weights"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"index": torch.arange(2.0), "values": torch.ones(2), "bandwidth": 1.0, **change}
    with pytest.raises(ValueError, match=message):
        NadarayaWatson()(**arguments)


@pytest.mark.parametrize("order", [4, 6, 8])
@pytest.mark.parametrize("exact", [True, False])
def test_negative_lobes_cannot_blow_up_the_default(draw, order, exact):
    z = torch.special.ndtri(draw(300))
    y = (draw(300) < z.sigmoid()).double()
    fit = NadarayaWatson(order, exact=exact)(z, y, 0.1, query=8 * draw(4000) - 4)
    # With ρ of Σ|K| uncancelled, the negative weights sum to 1.5 (1 − ρ)(2/3 + ρ) ≤ 25/24.
    assert (fit - 0.5).abs().max() <= 0.5 + 25 / 24 + 1e-9
    constant = NadarayaWatson(order, exact=exact)(z, 0 * y + 3, 0.1, query=z + 0.06)
    torch.testing.assert_close(constant, 0 * y + 3)


def test_the_derivative_follows_the_safeguard(draw):
    z, y, queries = 5 * draw(25), draw(25), (5 * draw(200)).requires_grad_()
    layer = NadarayaWatson(exact=True)
    layer(z, y, 0.5, query=queries).sum().backward()
    torch.testing.assert_close(layer(z, y, 0.5, query=queries, derivative=True), queries.grad)


def test_a_column_for_an_index_warns(draw):
    with pytest.warns(UserWarning, match="squeeze"):
        NadarayaWatson()(draw(50, 1), draw(50, 1), 0.3)


@pytest.mark.parametrize("exact", [True, False])
def test_vmap_equals_a_loop(draw, exact):
    z, y, h = draw(3, 600), draw(3, 600), 0.2 + draw(3)
    z[1, 0] = 1e6
    layer = NadarayaWatson(exact=exact)
    looped = torch.stack([layer(*problem) for problem in zip(z, y, h, strict=True)])
    torch.testing.assert_close(torch.vmap(layer)(z, y, h), looped)
    gradient = torch.func.grad(lambda z, y: layer(z, y, 0.3).square().sum())
    torch.testing.assert_close(torch.vmap(gradient)(z, y)[2], gradient(z[2], y[2]))


def test_exact_mode_exports(draw):
    layer, rows = NadarayaWatson(exact=True), {0: torch.export.Dim("rows", min=2)}
    h = draw(1)[0] + 0.2
    program = torch.export.export(layer, (draw(9), draw(9), h), dynamic_shapes=[rows, rows, None])
    z, y = draw(70), draw(70)
    torch.testing.assert_close(program.module()(z, y, h), layer(z, y, h))


@pytest.mark.parametrize("kernel", ["gaussian", lambda u: torch.exp(-u * u / 2)])
@pytest.mark.parametrize("even", [True, False])
def test_another_kernel_equals_its_matrix(draw, kernel, even):
    y = draw(400)
    z = torch.arange(400).to(y) / 100 if even else 4 * draw(400)
    matrix = torch.exp(-(((z[:, None] - z) / 0.2) ** 2) / 2)
    fit = NadarayaWatson(kernel=kernel)(z, y, 0.2)
    torch.testing.assert_close(fit, matrix @ y / matrix.sum(1), atol=1e-4, rtol=0)


@pytest.mark.parametrize("kernel", ["cosine", torch.exp, torch.zeros_like])
def test_an_unusable_kernel_is_refused(kernel):
    with pytest.raises(ValueError, match="kernel must"):
        NadarayaWatson(kernel=kernel)
