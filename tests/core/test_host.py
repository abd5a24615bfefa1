"""What is done in NumPy equals the same in torch."""

import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline

import torch_semiparam as tsp
from torch_semiparam.core.host import weighted_products
from torch_semiparam.equation.spline import spline_basis
from torch_semiparam.parametric.families import PILOTS
from torch_semiparam.smoothing.kernels import kernel_of
from torch_semiparam.smoothing.sums import convolve
from torch_semiparam.smoothing.table import POINTS

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("kernel", [2, 6, "gaussian"])
@pytest.mark.parametrize("cells", [2.0, 16.2, 64.0, 64.6, 150.3])
@pytest.mark.parametrize("slope", [False, True])
def test_convolution(kernel, cells, slope):
    for shape in [(5,), (2, 3001), (2, 3, 130)]:
        sums = RANDOM.normal(size=shape)
        plain = convolve(torch.from_numpy(sums), cells, kernel_of(kernel), slope)
        np.testing.assert_allclose(
            convolve(sums, cells, kernel_of(kernel), slope), plain, atol=1e-9
        )


@pytest.mark.parametrize("options", [{}, {"derivative": True}, {"floor": 0.1}, {"order": 2}])
def test_the_layer_on_a_lattice(options):
    index = torch.linspace(-3, 3, 801, dtype=torch.float64)
    values = torch.from_numpy(RANDOM.normal(size=(801, 2)))
    weights = torch.from_numpy(1.0 * (RANDOM.random(801) < (index.numpy() > 0) * 0.5 + 0.01))
    layer = tsp.NadarayaWatson()
    ours = layer(index, values, 0.3, weights=weights, **options)
    recorded = layer(index, values.requires_grad_(), 0.3, weights=weights, **options)
    torch.testing.assert_close(ours, recorded.detach())


@pytest.mark.parametrize("shape", [(2, 10), (33, 4000), (600, 3)])
def test_weighted_products(shape):
    columns, weight = RANDOM.normal(size=shape), RANDOM.normal(size=shape[1])
    expected = np.einsum("in,jn,n->ij", columns, columns, weight)
    np.testing.assert_allclose(weighted_products(columns, weight), expected, atol=1e-9)


@pytest.mark.parametrize("family", PILOTS.values(), ids=PILOTS)
def test_a_pilot_has_its_familys_deviance(family):
    latent, y = np.linspace(-40, 40, 81), np.resize([0, 0.3, 1], 81)
    cumulant, level, slope = family.cumulant(latent)
    ours = [cumulant - y * latent + family.saturated(y), level - y, slope]
    plain = family.derivatives(torch.from_numpy(latent), torch.from_numpy(y))
    np.testing.assert_allclose(ours, torch.stack(plain), atol=1e-12)


@pytest.mark.parametrize("places", [[1500, 2600], [900, 2000, 2001, 2002, 2500, 3000, 3900]])
def test_the_spline_basis(places):
    points = np.arcsinh(POINTS / 2)
    knots = points[places]
    full = BSpline.design_matrix(points.clip(knots[0], knots[-1]), np.pad(knots, 3, "edge"), 3)
    np.testing.assert_allclose(spline_basis(torch.from_numpy(knots)), full.toarray().T, atol=1e-12)
