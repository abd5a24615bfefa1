"""Which covariate is normalised when the user names none."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import torch_semiparam as tsp
from torch_semiparam.inference.normaliser import WEAK, choose, judge


def start(*t_values):
    return SimpleNamespace(t_values=torch.tensor(t_values), separated=(), family="logit")


@pytest.mark.parametrize(
    ("plain", "square", "chosen"),
    [
        (5.0, 5.7, 0),
        (-9.0, 40.0, 0),
        (4.1, 4.3, 0),
        (3.0, 3.5, 0),
        (0.4, 6.4, 1),
        (4.1, 9.0, 1),
        (3.9, 4.1, 1),
        (1.9, 2.1, 1),
        (2.1, 3.9, 1),
    ],
)
def test_a_plain_column_goes_before_its_square_unless_it_is_weaker_to_a_fault(
    plain, square, chosen
):
    assert choose(start(plain, square), {0: 60, 1: 60}, {0}) == chosen


def test_no_warning_points_away_from_the_choice():
    rng = np.random.default_rng(0)
    for _ in range(300):
        t, values, plain = rng.uniform(2, 7, 4), rng.choice([5, 60], 4), rng.random(4) < 0.5
        first = choose(start(*t), dict(enumerate(values)), np.flatnonzero(plain))
        order = [first, *(j for j in range(4) if j != first)]
        found = judge(
            start(*t[order]), "abcd", dict(enumerate(values[order])), np.flatnonzero(plain[order])
        )
        assert not any("instead" in warning for warning in found)
        assert bool(found) == (t.max() < WEAK)


def table(n, index):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"age": rng.normal(size=n), "kids": rng.integers(5, size=n)})
    return data.assign(agesq=data.age**2, y=index(data) + rng.logistic(size=n) > 0)


@pytest.mark.parametrize("square", ["I(age**2)", "agesq", "np.square(age)", "age:kids"])
def test_powers_and_products_are_passed_over(square):
    data = table(3000, lambda t: 0.7 * t.age + (t.age * t.kids if ":" in square else t.age**2) - 1)
    result = tsp.fit(f"y ~ {square} + age", data, method="logit")
    assert result.params.index[0] == "age"


def test_noise_in_a_sample_is_not_taken_for_strength():
    data = table(600_000, lambda t: t.kids - 2.0)
    noise = np.random.default_rng(2).normal(size=(len(data), 3))
    data[["u", "v", "w"]] = noise
    module = tsp.TabularDataModule("y ~ age + u + v + w + kids", data)
    module.setup("fit")
    assert module.record.names[0] == "kids"
