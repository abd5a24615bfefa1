import numpy as np
import pandas as pd
import pytest

import torch_semiparam as tsp


@pytest.fixture(scope="session")
def people():
    """A table with a dummy, a category, a many-level category, weights and two kinds of cluster."""
    random, n = np.random.default_rng(0), 4000
    frame = pd.DataFrame(
        {
            "x": random.normal(size=n),
            "w": random.normal(size=n),
            "income": random.lognormal(size=n),
            "d": random.integers(0, 2, n),
            "g": random.choice(list("abc"), n),
            "region": random.integers(0, 15, n),
            "weight": random.integers(1, 4, n),
            "firm": random.integers(0, 150, n),
            "year": random.integers(0, 40, n),
        }
    )
    index = frame.eval("x - 0.5 * w + 0.4 * log(income) + 0.6 * d + 0.05 * region - 0.6")
    index += 0.5 * (frame["g"] == "b") + 0.3 * frame["d"] * frame["w"]
    frame["y"] = (index > random.logistic(size=n)).astype(int)
    frame["visits"] = random.poisson(np.logaddexp(0, index))
    return frame


@pytest.fixture(scope="session")
def fit(people):
    def run(formula, data=people, **options):
        return tsp.fit(formula, data, **{"normalize": "x", "progress": False, **options})

    return run


@pytest.fixture(scope="session")
def result(fit):
    return fit("y ~ x + w + np.log(income) + d + d:w + C(g) + C(region)")
