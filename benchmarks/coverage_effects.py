"""Monte Carlo: coverage of effects and bands, and size and power of the specification test.

python -m benchmarks.coverage_effects [--samples 400] [--rows 10000] [--only effects|test]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import torch_semiparam as tsp

FORMULA = "y ~ x + w + np.log(income) + d + d:w + member + C(g)"
LEVELS = {"a": 0.0, "b": 0.5, "c": -0.7}
TRUTH = {"x": 1, "w": -0.5, "np.log(income)": 0.8, "d": 0.6, "d:w": 0.7, "member": -0.4}
TRUTH |= {f"C(g)[T.{level}]": effect for level, effect in LEVELS.items() if effect}
LINKS = {
    "logit": special.expit,
    "Cauchy": stats.cauchy.cdf,
    "χ²(3)": lambda z: special.chdtr(3, np.maximum(z + 3, 0)),
    "count": lambda z: np.logaddexp(0, z),
    "weights, clusters": special.expit,
}
CLUSTERS = 200


def shared_normal(random, cluster, correlation):
    common = random.standard_normal(CLUSTERS)[cluster]
    return np.sqrt(correlation) * common + np.sqrt(1 - correlation) * random.normal(
        size=len(common)
    )


def covariates(random, n, correlation=0.0):
    cluster = random.integers(CLUSTERS, size=n)
    x, w = (shared_normal(random, cluster, correlation) for _ in range(2))
    return pd.DataFrame(
        {
            "x": x,
            "w": w,
            "income": np.exp(0.3 * x + 0.5 * random.normal(size=n)),
            "d": (random.normal(size=n) < 0.5 * w).astype(int),
            "member": (random.random(n) < 0.3).astype(int),
            "g": pd.Categorical.from_codes(random.choice(3, n, p=[0.5, 0.3, 0.2]), list(LEVELS)),
            "weight": np.exp(0.5 * np.tanh(x)) * random.uniform(0.5, 1.5, n),
            "cluster": cluster,
        }
    )


def design(frame):
    dummies = {f"C(g)[T.{level}]": frame["g"] == level for level in LEVELS}
    derived = {"np.log(income)": np.log(frame["income"]), "d:w": frame["d"] * frame["w"]}
    return frame.assign(**dummies, **derived)[list(TRUTH)].astype(float)


def index(frame):
    return design(frame).to_numpy() @ list(TRUTH.values())


def population_effects(link, weighted):
    frame = covariates(np.random.default_rng(0), 2_000_000)

    def mean(**changes):
        weights = frame["weight"] if weighted else None
        return np.average(link(index(frame.assign(**changes))), weights=weights)

    effects = {
        name: (mean(**{name: frame[name] + 1e-5}) - mean(**{name: frame[name] - 1e-5})) / 2e-5
        for name in ("x", "w", "income")
    }
    effects |= {name: mean(**{name: 1}) - mean(**{name: 0}) for name in ("d", "member")}
    return pd.Series(effects | {f"g[{level}]": mean(g=level) - mean(g="a") for level in "bc"})


def draw(random, name, n):
    grouped = name == "weights, clusters"
    frame = covariates(random, n, 0.3 * grouped)
    mean = LINKS[name](index(frame))
    uniform = special.ndtr(shared_normal(random, frame["cluster"], 0.3 * grouped))
    frame["y"] = random.poisson(mean) if name == "count" else (uniform < mean).astype(int)
    return frame, {"weights": "weight", "cluster": "cluster"} if grouped else {}


def covers(table, truth):
    return (table["lower"] <= truth) & (truth <= table["upper"])


def true_link(result, frame, link, at):
    """The band is for the mean of a row with index ``at`` and otherwise typical covariates."""
    x, z = design(frame)[result.params.index], index(frame)
    typical = np.average(x, axis=0, weights=(link(z + 1e-4) - link(z - 1e-4)) ** 2)
    typical[: len(result.module.centre)] = result.module.centre.numpy()
    return link(at + typical @ (pd.Series(TRUTH)[x.columns] - result.params))


def coverage(name, samples, n):
    link, found = LINKS[name], []
    truth = population_effects(link, name == "weights, clusters")
    for sample in range(samples):
        random = np.random.default_rng([1, list(LINKS).index(name), sample])
        frame, options = draw(random, name, n)
        result = tsp.fit(FORMULA, frame, normalize="x", progress=False, **options)
        new, band = covariates(random, 200), result.link()
        found.append(
            {
                **covers(result.marginal_effects().loc[truth.index], truth),
                "link": covers(band, true_link(result, frame, link, band["index"])).mean(),
                "predictions": covers(result.predict(new, alpha=0.05), link(index(new))).mean(),
                "converged": result.converged,
            }
        )
    means = pd.DataFrame(found).mean()
    return pd.concat(
        [
            means[truth.index],
            pd.Series({"all effects": means[truth.index].mean()}),
            means.drop(truth.index),
        ]
    )


def paper_design(errors):
    def make(random):
        frame = tsp.simulate(100_000, errors.replace("logistic", "normal"), random.integers(2**32))
        if errors == "logistic":
            truth = pd.Series(frame.attrs["coefficients"])
            frame["y"] = frame[truth.index] @ truth > random.logistic(size=len(frame))
        return frame, {}

    return "y ~ " + " + ".join(f"x{j}" for j in range(10)), make


def fixed_effects(n):
    def make(random):
        frame = covariates(random, n)
        latent = index(frame) + random.normal(size=CLUSTERS)[frame["cluster"]]
        return frame.assign(y=latent > random.logistic(size=n)), {}

    return FORMULA + " + C(cluster)", make


def amounts(family, n, units=False):
    """The family's mean is right, and its variance is not."""

    def make(random):
        frame = covariates(random, n)
        latent = index(frame) / 2 + units * random.normal(0, 0.5, CLUSTERS)[frame["cluster"]]
        outcomes = {
            "poisson": lambda: random.poisson(np.exp(latent) * random.exponential(size=n)),
            "ols": lambda: latent + (0.5 + frame["w"].abs()) * random.normal(size=n),
            "logit": lambda: random.binomial(10, special.expit(latent)) / 10,
        }
        return frame.assign(y=outcomes[family]()), {}

    return FORMULA + " | cluster" * units, make, family


def rejections(formula, make, against, samples):
    # The test refits the parametric model itself, so one result serves for every sample.
    frame, options = make(np.random.default_rng(0))
    result = tsp.fit(formula, frame, method=against, progress=False, **options)
    frames = (make(np.random.default_rng([2, sample]))[0] for sample in range(samples))
    rejected = [result.specification_test(against, data=frame).pvalue < 0.05 for frame in frames]
    return {"samples": samples, "rejected": np.mean(rejected)}


def specification(samples, n):
    def own(name):
        return FORMULA, lambda random: draw(random, name, n)

    cases = {
        "true logit": (*own("logit"), "logit", samples),
        "true logit, weights, clusters": (*own("weights, clusters"), "logit", samples),
        f"true logit, {CLUSTERS} fixed effects": (*fixed_effects(n), "logit", samples),
        "true logit, a share": (*amounts("logit", n), samples),
        "true Poisson mean, overdispersed": (*amounts("poisson", n), samples),
        f"the same, {CLUSTERS} fixed effects": (*amounts("poisson", n, True), samples),
        "true linear mean, heteroskedastic": (*amounts("ols", n), samples),
        "softplus count as Poisson": (*own("count"), "poisson", samples // 8),
        "true logit, simulate(100,000)": (*paper_design("logistic"), "logit", samples // 2),
        "true probit, simulate(100,000)": (*paper_design("normal"), "probit", samples // 4),
        "Cauchy as logit, simulate(100,000)": (*paper_design("cauchy"), "logit", samples // 8),
    }
    return pd.DataFrame([rejections(*case) for case in cases.values()], list(cases))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--only", choices=["effects", "test"])
    options = parser.parse_args()
    if options.samples < 8:
        parser.error("--samples must be at least 8")
    warnings.simplefilter("ignore", tsp.DataWarning)
    if options.only != "test":
        table = {name: coverage(name, options.samples, options.rows) for name in LINKS}
        print(pd.DataFrame(table).round(3).to_string())
        print(f"Monte Carlo error of one effect's cell: {np.sqrt(0.0475 / options.samples):.3f}\n")
    if options.only != "effects":
        print(specification(options.samples, options.rows).round(3).to_string())
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
