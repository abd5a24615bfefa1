import numpy as np
import pytest

import torch_semiparam as tsp
from tests.samples import TRUTH, fit, gap, grouped, small
from torch_semiparam.variance import sampling

FORMULA = "y ~ a + b + c + C(g)"


def fit_grouped(data, **options):
    return fit(FORMULA, data, normalize="a", **options)


def test_clusters_of_one_row_change_nothing():
    data = grouped(4000)
    alone = fit_grouped(data, cluster=np.arange(4000))
    np.testing.assert_allclose(alone.std_errors, fit_grouped(data).std_errors, rtol=0.005)


def test_clustering_sees_through_repeated_rows():
    data = grouped(6000)
    repeated = data.loc[data.index.repeat(4)].reset_index()
    ratio = fit_grouped(repeated, cluster="index").std_errors / fit_grouped(repeated).std_errors
    np.testing.assert_allclose(ratio[1:], 2, rtol=0.005)


def test_two_ways_are_the_sum_less_the_intersection(monkeypatch):
    random = np.random.default_rng(0)
    data = grouped(4000).assign(u=random.integers(0, 50, 4000), v=random.integers(0, 60, 4000))
    data["uv"] = data["u"] * 100 + data["v"]
    u, v, uv = (fit_grouped(data, cluster=way).cov for way in ("u", "v", "uv"))
    monkeypatch.setattr(sampling, "_MOST_SUMS", 5000)  # so that it takes several passes
    np.testing.assert_allclose(fit_grouped(data, cluster=["u", "v"]).cov, u + v - uv, atol=1e-12)


def test_integer_weights_give_the_coefficients_of_repeated_rows():
    data = grouped(5000).assign(w=np.random.default_rng(1).integers(1, 5, 5000))
    weighted = fit_grouped(data, weights="w")
    assert gap(weighted, fit_grouped(data.loc[data.index.repeat(data["w"])])) < 0.1
    assert gap(weighted, fit_grouped(data)) > 0.3


def test_the_scale_of_the_weights_does_not_matter():
    data, weights = grouped(3000), np.random.default_rng(1).uniform(0.5, 3, 3000)
    one, other = (fit_grouped(data, weights=weights * k) for k in (1, 1e4))
    np.testing.assert_allclose(one.params, other.params, rtol=1e-6)
    np.testing.assert_allclose(one.std_errors, other.std_errors, rtol=1e-6)


def test_standard_errors_match_the_spread_over_samples():
    results = [tsp.fit_arrays(*small(3000, seed), progress=False) for seed in range(80)]
    errors = np.array([(result.params - TRUTH) / result.std_errors for result in results])[:, 1:]
    assert errors.std() == pytest.approx(1, abs=0.17)  # three Monte Carlo errors


@pytest.mark.parametrize("efficient", [False, True])
def test_a_heaped_index_leaves_standard_errors_steady(efficient):
    sizes = []
    for seed in range(8):
        random = np.random.default_rng(seed)
        x = np.c_[random.poisson(4, 20_000), random.integers(0, 3, (20_000, 2))]
        y = random.poisson(np.exp(x @ [0.1, -0.14, 0.06]) * random.gamma(1, 1, 20_000))
        sizes.append(tsp.fit_arrays(x, y, efficient=efficient, progress=False).std_errors[1:])
    assert (np.max(sizes, 0) / np.min(sizes, 0)).max() < 1.5


def test_the_papers_variance_refuses_what_it_is_not_valid_for():
    paper = {"config": {"covariance": {"robust": False}}}
    with pytest.raises(tsp.DataError, match="clustered"):
        fit_grouped(grouped(500), cluster=np.arange(500) % 50, **paper)
    with pytest.raises(tsp.DataError, match="binary"):
        fit_grouped(grouped(500).eval("y = y + a"), **paper)
