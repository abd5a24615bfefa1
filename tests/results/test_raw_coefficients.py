"""A fit with raw coefficients tells the same story in each of its tables."""

import numpy as np
import pytest
from scipy import special

import torch_semiparam as tsp
from tests.samples import fit

DATA = tsp.simulate(3000).eval("x0 = x0 + 2")
FORMULA = "y ~ x0 + x1 + x2 + x3"


@pytest.fixture(scope="module")
def logit():
    return fit(FORMULA, DATA, method="logit", normalize=False)


def test_the_link_is_tabulated_at_the_index_that_predict_gives(logit):
    index, link = logit.predict(DATA, kind="index"), logit.link()
    np.testing.assert_allclose(special.expit(index), logit.predict(DATA), atol=1e-9)
    np.testing.assert_allclose(special.expit(link["index"]), link["mean"], atol=1e-9)


def test_every_line_of_the_plot_is_on_that_index(logit):
    own, probit, groups = logit.plot_link().axes[0].get_lines()
    for line, tolerance in ((own, 1e-9), (probit, 0.05), (groups, 0.15)):
        index, mean = line.get_xydata().T
        np.testing.assert_allclose(special.expit(index), mean, atol=tolerance)


def test_maketables_gets_the_intercept(logit):
    assert logit.__maketables_coef_table__["b"].to_dict() == logit.params.to_dict()


def test_the_brier_score_counts_predictions_outside_0_and_1():
    data = DATA.assign(y=(DATA["x0"] + 0.2 * DATA["x4"].rank(pct=True) > 2.1) * 1)
    line = fit(FORMULA, data, method="ols", normalize=False)
    predicted = line.predict(data)
    squares = (predicted - data["y"]) ** 2
    assert ((predicted.clip(0, 1) - data["y"]) ** 2).mean() < 0.98 * squares.mean()
    assert line.__maketables_stat__("brier") == pytest.approx(squares.mean(), rel=2e-3)
