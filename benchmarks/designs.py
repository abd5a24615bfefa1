"""Coverage under sampling designs, by repeated sampling; and a survey beside R's.

python -m benchmarks.designs [--samples 300] [--rscript Rscript] [study ...]

Outcomes come from a link with a floor and a ceiling, which none of the parametric fits has.
"""

import argparse
import subprocess
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

import torch_semiparam as tsp

fit = partial(tsp.fit, normalize="x", progress=False)
SURVEY = {"weights": "w", "cluster": "psu", "strata": "stratum"}
# Sizes fall about as those of the US states do: the largest holds 12%, and the ten largest 54%.
STATES = np.round(4000 * (share := 0.94 ** np.arange(50) + 1.5 / np.arange(1, 51)) / share.sum())


def link(index):
    return 0.05 + 0.85 * ndtr(index / 1.2)


def people(random, n):
    data = pd.DataFrame({"x": random.normal(size=n), "z": random.exponential(size=n) - 1})
    return data.assign(d=random.integers(0, 2, n))


def with_outcome(random, data, index):
    return data.assign(y=1 * (random.random(len(data)) < link(index)))


def survey(seed):
    """25 strata of 2 to 4 clusters, numbered within them, with weights that differ by stratum."""
    random = np.random.default_rng(seed)
    units = [(stratum, psu) for stratum in range(25) for psu in range(2 + stratum % 3)]
    unit = np.repeat(np.arange(len(units)), random.integers(25, 60, len(units)))
    data = people(random, len(unit))
    data[["stratum", "psu"]] = np.array(units)[unit]
    data["x"] += data["stratum"] / 12 - 1
    data["z"] += 0.7 * random.normal(size=len(units))[unit]
    data["w"] = (1 + data["stratum"] % 4) * random.uniform(0.7, 1.3, len(unit))
    shock = 0.4 * random.normal(size=len(units))[unit]
    return with_outcome(random, data, data["x"] + 0.5 * data["z"] + shock)


@cache
def population():
    return people(np.random.default_rng(10**6), 2_000_000)


def two_groups(seed):
    """The difference between two groups in a dummy's effect."""

    def index(data, d):
        return data["x"] + 0.5 * data["z"] + 0.8 * d

    data = people(random := np.random.default_rng(seed), 4000)
    data = with_outcome(random, data, index(data, data["d"])).assign(high=data["x"] > 0.5)
    table = fit("y ~ x + z + d", data).marginal_effects(variables="d", by="high").contrast()
    return table.iloc[0], _difference()


@cache
def _difference():
    rest = population().eval("x + 0.5 * z")
    return (link(rest + 0.8) - link(rest)).groupby(population()["x"] > 0.5).mean().diff().iloc[1]


def oversampled(seed):
    """A dummy's effect, where events are five times as likely to be sampled."""
    data = people(random := np.random.default_rng(seed), 12_000)
    data = with_outcome(random, data, data.eval("x + 0.5 * z + 0.8 * d - 2"))
    data["w"] = np.where(data["y"] == 1, 1.0, 5.0)
    data = data[random.random(len(data)) < 1 / data["w"]]
    return fit("y ~ x + z + d", data, weights="w").marginal_effects(variables="d").iloc[
        0
    ], _effect()


@cache
def _effect():
    rest = population().eval("x + 0.5 * z - 2")
    return (link(rest + 0.8) - link(rest)).mean()


def stratified(seed):
    """A coefficient in a stratified two-stage sample."""
    return fit("y ~ x + z", survey(seed), **SURVEY).conf_int().loc["z"], 0.5


def states(seed, vcov=None):
    """A dummy that 15 of 50 clusters have, with the clusters sized like US states."""
    random, state = np.random.default_rng(seed), np.repeat(np.arange(50), STATES.astype(int))
    data = people(random, len(state)).assign(
        state=state, d=1 * (random.permutation(50) < 15)[state]
    )
    index = data.eval("x + 0.5 * d") + 0.6 * random.normal(size=50)[state]
    result = fit("y ~ x + d", with_outcome(random, data, index), cluster="state", vcov=vcov)
    return result.conf_int().loc["d"], 0.5


STUDIES = {own.__name__: own for own in (two_groups, oversampled, stratified, states)}
STUDIES["states_cr1"] = partial(states, vcov="CR1")

R = """
suppressMessages(library(survey))
design <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = read.csv("rows.csv"))
model <- svyglm(y ~ x + z + d, design, family = quasibinomial())
ratios <- svycontrast(model, list(quote(z / x), quote(d / x)))
cat(SE(ratios), SE(svymean(~y, design)))
"""


def beside_r(rscript):
    """Our errors over R's: of a logit's two ratios, and of its average prediction."""
    result = fit("y ~ x + z + d", data := survey(0), method="logit", **SURVEY)
    ours = [*result.std_errors[1:], result.average_predictions()["std_error"].item()]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "rows.csv"))
        theirs = subprocess.check_output([rscript, "-e", R], cwd=folder, text=True)
    return np.array(ours) / np.array(theirs.split(), float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--rscript", help="an Rscript that has the package survey")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.rscript:
        print("errors over those of R's survey:", beside_r(given.rscript).round(5))
    for name in given.studies:
        found = map(STUDIES[name], range(given.samples))
        covered = np.mean([row["lower"] <= truth <= row["upper"] for row, truth in found])
        print(f"{name}: coverage {covered:.3f} in {given.samples} samples", flush=True)


if __name__ == "__main__":
    main()
