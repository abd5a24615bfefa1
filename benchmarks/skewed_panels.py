"""Fixed-effects logit and Poisson against pyfixest, on short panels with a log-normal covariate.

python -m benchmarks.skewed_panels [--panels 50]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pyfixest
from scipy import special

import torch_semiparam as tsp

AGREE = 1e-5  # in the ratio of the two slopes


def panel(seed, method):
    """From 200 to 1,500 units of 2 to 6 rows; every other panel has effects for periods too."""
    random = np.random.default_rng(seed)
    units, periods = random.choice([200, 700, 1500]), random.integers(2, 7)
    unit, period = np.divmod(np.arange(units * periods), periods)
    price = random.lognormal(0, random.uniform(0.8, 2), len(unit))
    data = pd.DataFrame({"unit": unit, "period": period, "price": price})
    data["q"] = random.normal(size=len(unit))
    index = 1 - price + 0.5 * data["q"] + random.normal(size=units)[unit]
    events = (index > random.logistic(size=len(unit))).astype(int)
    data["y"] = events if method == "logit" else random.poisson(np.exp(index))
    return "y ~ price + q | unit" + " + period" * (seed % 2), data


def theirs(formula, data, method):
    """pyfixest's fit, or None where it fails or says that it did not converge."""
    try:
        fit = (
            pyfixest.feglm(formula, data, family="logit")
            if method == "logit"
            else pyfixest.fepois(formula, data)
        )
    except (ValueError, RuntimeError):
        return None
    return fit if fit.convergence else None


def deviance(y, mean):
    return -2 * (special.xlogy(y, mean) + special.xlogy(1 - y, 1 - mean)).sum()


def compare(seed, method):
    formula, data = panel(seed, method)
    ours = tsp.fit(formula, data, normalize="price", method=method, progress=False)
    found = {"we converge": ours.converged, "pyfixest converges": False}
    if (other := theirs(formula, data, method)) is None:
        return found
    kept = ours.predict(data).notna()
    extra = data.loc[other._data.index.difference(data.index[kept])]
    slopes = other.coef()
    found["pyfixest converges"] = True
    found["the same rows"] = ours.nobs == other._N and extra.empty
    found["the same but for units that are always 1"] = ours.nobs + len(extra) == other._N and (
        data.groupby("unit")["y"].min()[extra["unit"]].eq(1).all()
    )
    found["the same estimate"] = abs(ours.params["q"] - slopes["q"] / abs(slopes["price"])) < AGREE
    if method == "logit" and not found["the same estimate"]:
        # Its own fitted means, on the rows that both keep, give its likelihood.
        means = pd.Series(np.ravel(other.predict(type="response")), other._data.index)
        losses = [deviance(data["y"][kept], own[kept]) for own in (ours.predict(data), means)]
        found["another, of lower likelihood"] = losses[1] > losses[0]
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=50)
    seeds = range(parser.parse_args().panels)
    warnings.simplefilter("ignore")
    counts = {m: pd.DataFrame(compare(s, m) for s in seeds).sum() for m in ("logit", "poisson")}
    print(pd.DataFrame(counts).fillna(0).astype(int))


if __name__ == "__main__":
    main()
