"""Monte Carlo: averages by group and at values, and inference with a weak normalised covariate.

python -m benchmarks.coverage_margins [--samples 400] [--only margins|weak]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

import torch_semiparam as tsp
from benchmarks.coverage_effects import FORMULA, LINKS, covariates, covers, draw, index

AT = {"w": [-1.0, 1.0]}
WEAK = {"x": 0.145, "strong": 0.8, "modest": 0.125, "none": 0.0}
WEAK_ROWS = 2700  # at which the t of x is about 3.5, and that of `strong` about 17


def asked(result):
    return {
        "effects by group": result.marginal_effects(None, ["x", "income", "d"], by="g"),
        "effects at values": result.marginal_effects(None, ["x", "income", "d"], at=AT),
        "elasticities": result.marginal_effects(None, "income", by="member", method="eyex"),
        "predictions by group": result.average_predictions(by=["g", "d"]),
        "predictions at values": result.average_predictions(by="member", at=AT),
    }


def population(link, weighted):
    """The true values, in the order of the rows of `asked`."""
    frame = covariates(np.random.default_rng(0), 2_000_000)

    def mean(rows, scale=np.asarray, **changes):
        values = scale(link(index(rows.assign(**changes))))
        return np.average(values, weights=rows["weight"] if weighted else None)

    def effect(rows, name):
        if name == "d":
            return mean(rows, d=1) - mean(rows, d=0)
        return np.diff([mean(rows, **{name: rows[name] + h}) for h in (-1e-5, 1e-5)])[0] / 2e-5

    def elasticity(rows):
        moved = [mean(rows, np.log, income=rows["income"] * np.exp(h)) for h in (-1e-5, 1e-5)]
        return np.diff(moved)[0] / 2e-5

    def groups(by):
        return [rows for _, rows in frame.groupby(by, observed=True)]

    names, values = ("x", "income", "d"), AT["w"]
    with np.errstate(all="ignore"):
        return {
            "effects by group": [effect(rows, name) for name in names for rows in groups("g")],
            "effects at values": [
                effect(frame.assign(w=w), name) for name in names for w in values
            ],
            "elasticities": [elasticity(rows) for rows in groups("member")],
            "predictions by group": [mean(rows) for rows in groups(["g", "d"])],
            "predictions at values": [mean(rows, w=w) for rows in groups("member") for w in values],
        }


def margins(name, samples, n):
    truth, converged = population(LINKS[name], name == "weights, clusters"), 0
    hits, gaps = {}, {}
    for sample in range(samples):
        frame, options = draw(np.random.default_rng([3, list(LINKS).index(name), sample]), name, n)
        result = tsp.fit(FORMULA, frame, normalize="x", progress=False, **options)
        converged += result.converged
        for label, table in asked(result).items():
            if np.isfinite(truth[label]).all():  # a mean of 0 has no elasticity
                hits.setdefault(label, []).append(covers(table, truth[label]).to_numpy())
                estimate = table["effect" if "effect" in table else "mean"]
                gaps.setdefault(label, []).append((estimate - truth[label]) / table["std_error"])
    shares = {label: np.mean(own, 0) for label, own in hits.items()}
    shown = {k: f"{s.mean():.3f} ({s.min():.3f}-{s.max():.3f})" for k, s in shares.items()}
    for label, own in gaps.items():
        shown[label] += f"; largest bias {np.abs(np.mean(own, 0)).max():.2f} standard errors"
    return pd.Series(shown | {"converged": converged})


def weak(samples):
    """Fits that are refused, because no covariate has a clear effect, are only counted."""
    ratios, found, refused = pd.Series(WEAK) / WEAK["x"], [], 0
    for sample in range(samples):
        random = np.random.default_rng([4, sample])
        frame = pd.DataFrame(random.normal(size=(WEAK_ROWS, len(WEAK))), columns=list(WEAK))
        frame["y"] = random.random(WEAK_ROWS) < special.expit(frame @ pd.Series(WEAK))
        formula = "y ~ " + " + ".join(WEAK)
        try:
            result = tsp.fit(formula, frame, normalize="x", progress=False)
        except tsp.DataError:
            refused += 1
            continue
        logit = logit_z(frame)
        rows = {
            "Wald covers": covers(result.conf_int(), ratios).drop("x"),
            "Fieller covers": covers(result.conf_int(method="fieller"), ratios).drop("x"),
            "summary rejects 0": result.pvalues.drop("x") < 0.05,
            "standardized rejects 0": result.standardized()["pvalue"] < 0.05,
            "logit rejects 0": logit.abs() > 1.959964,
            "logit z": logit,
            "converged": pd.Series(result.converged, logit.index),
        }
        found.append(pd.DataFrame(rows).T.astype(float))
    print(f"{len(found)} fits; {refused} refused")
    return pd.concat(found).groupby(level=0, sort=False).mean()


def logit_z(frame):
    import statsmodels.api as sm

    x = sm.add_constant(frame[list(WEAK)])
    return sm.Logit(frame["y"].astype(float), x).fit(disp=0).tvalues[list(WEAK)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--designs", nargs="+", choices=list(LINKS), default=list(LINKS))
    parser.add_argument("--only", choices=["margins", "weak"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    pd.set_option("display.max_colwidth", None)
    if options.only != "margins":
        print(weak(options.samples).round(3).to_string(), flush=True)
    for name in options.designs if options.only != "weak" else ():
        print(f"\n{name}\n{margins(name, options.samples, options.rows).to_string()}", flush=True)
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
