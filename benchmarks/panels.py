"""Monte Carlo: bias and coverage in short panels, and the effect of young children in the PSID.

python -m benchmarks.panels [--samples 200] [--units 1000] [--only static|dynamic|psid]
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import torch_semiparam as tsp

ERRORS = {"logistic": stats.logistic, "Cauchy": stats.cauchy}
RATIOS = {"w": -0.5, "d": 0.75, "lag": 1.0}
BURN_IN = 20  # periods, after which a dynamic panel has forgotten its start


def panel(random, units, periods, errors, dynamic=False):
    """The unit effect, of variance 1, has a correlation of 0.45 with x."""
    effect = random.standard_normal(units)
    last, rows = np.zeros(units), []
    for period in range(-BURN_IN * dynamic, periods):
        x, w = 0.5 * effect + random.standard_normal(units), random.standard_normal(units)
        d = (random.random(units) < 0.5).astype(float)
        index = x + RATIOS["w"] * w + RATIOS["d"] * d + effect - 0.375
        index += dynamic * RATIOS["lag"] * (last - 0.5)
        y = (index > errors.rvs(size=units, random_state=random)).astype(float)
        if period >= 0:
            columns = {"y": y, "x": x, "w": w, "d": d, "lag": last, "index": index}
            rows.append(pd.DataFrame({"unit": np.arange(units), "period": period, **columns}))
        last = y
    return pd.concat(rows, ignore_index=True)


def truth(errors, dynamic):
    frame = panel(np.random.default_rng(0), 500_000, 4, errors, dynamic)
    slope, dummies = errors.pdf(frame["index"]).mean(), ["d", "lag"][: 1 + dynamic]
    effects = {"x": slope, "w": RATIOS["w"] * slope}
    for name in dummies:
        rest = frame["index"] - RATIOS[name] * frame[name]
        effects[name] = (errors.cdf(rest + RATIOS[name]) - errors.cdf(rest)).mean()
    ratios = {name: RATIOS[name] for name in ["w", *dummies]}
    return pd.concat({"ratio": pd.Series(ratios), "effect": pd.Series(effects)})


def steepness(result, errors):
    """Of the link between its quartiles, over that of the true one."""
    link = result.link()
    quartiles = np.interp([0.25, 0.75], link["mean"], link["index"])
    return np.diff(errors.ppf([0.25, 0.75]))[0] / np.diff(quartiles)[0]


def estimates(result, names, remedies):
    fits = {"fixed effects": lambda: result}
    if remedies:
        fits |= {"jackknife": result.jackknife, "Mundlak": result.mundlak}
    for label, make in fits.items():
        try:
            fit = make()
        except tsp.DataError:
            continue
        if not fit.converged:
            continue
        ratios = pd.DataFrame({"effect": fit.params[names[1:]]})
        # `std_errors` would wait for those of all the levels.
        own = fit.std_errors if label == "jackknife" else fit.__maketables_coef_table__["se"]
        effects = fit.marginal_effects(variables=names)[["effect", "std_error"]]
        yield label, pd.concat({"ratio": ratios.assign(std_error=own), "effect": effects})


def study(periods, name, dynamic, options):
    true, found, steep = truth(ERRORS[name], dynamic), {}, []
    names = ["x", "w", "d", "lag"][: 3 + dynamic]
    for sample in range(options.samples):
        random = np.random.default_rng([periods, list(ERRORS).index(name), dynamic, sample])
        frame = panel(random, options.units, periods, ERRORS[name], dynamic)
        formula = f"y ~ {' + '.join(names)} | unit"
        result = tsp.fit(formula, frame, normalize="x", cluster="unit", progress=False)
        if sample < options.remedies and result.converged:
            steep.append(steepness(result, ERRORS[name]))
        for label, table in estimates(result, names, sample < options.remedies):
            found.setdefault(label, []).append(table.loc[true.index].to_numpy(float))
    rows = {}
    for label, tables in found.items():
        values, errors = np.moveaxis(np.array(tables), 2, 0)
        gaps = values - true.to_numpy()
        own = {
            "bias %": 100 * gaps.mean(0) / true,
            "spread %": 100 * gaps.std(0) / true.abs(),
            "coverage": pd.Series((np.abs(gaps) <= 1.96 * errors).mean(0), true.index),
        }
        rows |= {(f"{label} ({len(tables)} converged)", what): row for what, row in own.items()}
    print(f"\n{periods} rows a unit, {name} errors" + ", with a lagged outcome" * dynamic)
    print(pd.DataFrame(rows).T.round(3).to_string())
    print(f"With fixed effects the link is {np.mean(steep) - 1:.0%} too steep.", flush=True)


def psid():
    frame = pd.read_parquet(Path(os.environ["SEMIPARAM_DATA"], "psid.parquet"))
    formula = "LFP ~ KID1 + KID2 + KID3 + np.log(INCH) + AGE + I(AGE**2) | ID"
    rows = {}
    for method in ("probit", "kmbgd"):
        options = {"normalize": "KID1", "cluster": "ID", "method": method, "progress": False}
        result = tsp.fit(formula, frame, **options)
        fits = {"": result, ", jackknife": result.jackknife(time="TIME")}
        for label, fit in (fits | {", Mundlak": result.mundlak()}).items():
            effect = fit.marginal_effects(variables="KID1").iloc[0]
            rows[method + label] = {
                "converged": fit.converged,
                "log income / KID1": fit.params["np.log(INCH)"],
                "effect of KID1": effect["effect"],
                "std. err.": effect["std_error"],
            }
    print(pd.DataFrame(rows).T.to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--remedies", type=int, default=50, help="samples for them and the link")
    parser.add_argument("--units", type=int, default=1000)
    parser.add_argument("--periods", type=int, nargs="+", default=[4, 8, 20])
    parser.add_argument("--only", choices=["static", "dynamic", "psid"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for periods in options.periods:
        for name in ERRORS if options.only in (None, "static") else ():
            study(periods, name, False, options)
        if options.only in (None, "dynamic") and periods > 4:
            study(periods, "logistic", True, options)
    if options.only == "psid" or (options.only is None and "SEMIPARAM_DATA" in os.environ):
        psid()
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
