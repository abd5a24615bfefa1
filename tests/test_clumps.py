"""Units that form separate clumps on the index, and the ends of the link."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import torch_semiparam as tsp
from benchmarks import accuracy
from tests.samples import fit, fit_paper, gap
from torch_semiparam.equation import guided

FORMULA = "y ~ x + price + C(unit)"
pytestmark = pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")


def panel(seed, outcome="count", units=12, periods=60):
    """Sizes are log-normal, and one unit is far larger than the rest."""
    random = np.random.default_rng(seed)
    sizes = np.append(random.normal(2, 1.2, units - 1), 8.0)
    unit, (x, price) = (
        np.repeat(np.arange(units), periods),
        random.normal(size=(2, units * periods)),
    )
    mean = np.exp(sizes[unit] + 0.2 * x - 0.1 * price)
    y = random.poisson(mean) if outcome == "count" else mean * random.gamma(20, 1 / 20, len(mean))
    return pd.DataFrame({"y": y, "x": x, "price": price, "unit": unit, "mean": mean})


@pytest.mark.parametrize("outcome", ["count", "level"])
@pytest.mark.parametrize("seed", range(3))
def test_a_panel_of_clumps_does_as_well_as_poisson(seed, outcome):
    data = panel(seed, outcome)
    result = fit(FORMULA, data, normalize="x")
    theirs = smf.glm(FORMULA, data, family=sm.families.Poisson()).fit()
    assert result.converged
    assert abs(result.params["price"] + 0.5) < 3.5 * result.std_errors["price"]
    ours, poisson = (
        accuracy.deviance("poisson", data["y"], model.predict(data)) for model in (result, theirs)
    )
    assert ours < 1.05 * poisson


def test_a_level_far_from_all_others_is_marked():
    notes = " ".join(repr(fit(FORMULA, panel(0), normalize="x")).split())
    assert "[T.11]'" in notes and "rests on the Poisson shape" in notes


@pytest.mark.parametrize(("units", "term"), [(40, "C(unit)"), (600, "C(unit)"), (1, "large")])
def test_a_rare_level_that_a_sample_misses_is_not_stranded(units, term):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=70_000), "unit": np.arange(70_000) % units})
    data.loc[[5, 20_011, 40_003], "unit"] = units
    data["large"] = 1.0 * (data["unit"] == units)
    data["y"] = random.poisson(np.exp(0.3 * data["x"] + 6 * data["large"]))
    result = fit(f"y ~ x + {term}", data, normalize="x")
    assert (
        result.converged and abs(result.params.iloc[-1] - 20) < 4 * result.std_errors.iloc[-1] < 4
    )


def test_the_pilots_pull_vanishes_as_rows_grow(monkeypatch):
    """Under Cauchy errors the logit is wrong, so leaning on it more must stop mattering."""
    tables = [tsp.simulate(n, seed=3) for n in (2000, 100_000)]
    usual = [fit_paper(data) for data in tables]
    monkeypatch.setattr(guided, "SHRINKAGE", 4 * guided.SHRINKAGE)
    small, large = (gap(fit_paper(data), own) for data, own in zip(tables, usual, strict=True))
    assert large < min(0.15, small)


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        (lambda z, random: random.binomial(1, 1 / (1 + np.exp(-z))), "logit"),
        (lambda z, random: random.binomial(20, 1 / (1 + np.exp(-2 * z))) / 20, "logit"),
        (lambda z, random: random.poisson(np.exp(z)), "poisson"),
        (lambda z, random: 10 + z + 0.3 * random.normal(size=len(z)), "ols"),
        (lambda z, random: z + random.normal(size=len(z)), "ols"),
    ],
)
def test_the_start_fits_the_outcome(outcome, family):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(1500, 2)), columns=["a", "b"])
    data["y"] = outcome(data["a"] - 0.5 * data["b"], random)
    assert fit("y ~ a + b", data, normalize="a").module.link.pilot == family


@pytest.mark.parametrize("count", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_ends_do_not_follow_a_few_rows(seed, count):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(1000, 2)), columns=["a", "b"])
    index = 0.5 * (data["a"] + 0.5 * data["b"])
    mean = np.exp(index - 1) if count else 1 / (1 + np.exp(-index))
    data["y"] = random.poisson(mean) if count else random.binomial(1, mean)
    lowest = index.nsmallest(6).index
    data.loc[lowest, "y"] = 0
    band = fit("y ~ a + b", data, normalize="a").predict(data, alpha=0.05)
    assert (band["mean"][lowest] > mean[lowest] / 4).all()
    assert band["lower"].min() > 0 and (count or band["upper"].max() < 1)


def test_one_loose_dummy_does_not_condemn_the_fit():
    random = np.random.default_rng(2)
    x, w = random.normal(size=(2, 4000))
    high = random.random(4000) < 0.2
    # The link levels off at 0.8, where the rows of `high` lie.
    mean = 0.8 / (1 + np.exp(-2 * (x + 0.5 * w + 6 * high)))
    data = pd.DataFrame({"y": random.binomial(1, mean), "x": x, "w": w, "high": high})
    result = fit("y ~ x + w + high", data, normalize="x")
    assert result.converged
    assert abs(result.params["w"] - 0.5) < 3 * result.std_errors["w"] < 0.2


def test_resamples_with_a_loose_gap_between_clumps_converge(data_dir):
    model = accuracy.models()["titanic"]
    drawn = (model.data.sample(frac=1, replace=True, random_state=seed) for seed in range(20, 40))
    assert sum(model.fit(data).converged for data in drawn) >= 19


@pytest.mark.parametrize("name", ["txsales", "fatalities", "passen_panel", "thornton", "patents"])
def test_textbook_tables_are_no_worse_than_their_parametric_fit(data_dir, name):
    found = accuracy.folds(accuracy.models()[name], 0)
    assert found["converged"] and found["deviance"] < 1.15 and found["squared error"] < 1.3


@pytest.mark.parametrize("name", ["doctorvisits", "patents"])
def test_efficient_weights_converge_or_fall_back(data_dir, name):
    model = accuracy.models()[name]
    default, efficient = model.fit(model.data), model.fit(model.data, efficient=True)
    assert efficient.converged and (efficient.std_errors / default.std_errors).median() < 1.2
