"""The two-step gravity model of Helpman, Melitz and Rubinstein (2008), on simulated countries."""

import argparse
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd

import torch_semiparam as tsp

TRADES = "trades ~ distance + language + entry_cost | exporter + importer"
VOLUME = "np.log(volume) ~ distance + language | exporter + importer"


def pairs(countries: int = 90, seed: int = 0) -> pd.DataFrame:
    """Directed pairs, with a distance elasticity of −1. Entry costs decide only who trades."""
    random = np.random.default_rng(seed)
    exporter, importer = np.array(list(permutations(range(countries), 2))).T
    size, n = 0.5 * random.normal(size=countries), len(exporter)
    data = pd.DataFrame({"exporter": exporter, "importer": importer})
    data["distance"], data["entry_cost"] = random.normal(size=(2, n))  # both in logs
    data["language"] = 1 * (random.random(n) < 0.2)
    gravity = size[exporter] + size[importer] - data["distance"] + 0.5 * data["language"]
    luck = random.lognormal(size=n) - 1.65  # a few pairs do far better than their gravity says
    data["trades"] = 1 * (gravity - data["entry_cost"] + luck > 0)
    data["volume"] = data["trades"] * np.exp(gravity + 0.8 * luck + 0.5 * random.normal(size=n))
    return data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/gravity"))
    out, data = parser.parse_args().out, pairs()
    fits = {
        "Least squares": tsp.fit(VOLUME, data.query("trades == 1"), method="ols", normalize=False),
        "Heckman": tsp.fit_selection(TRADES, VOLUME, data, method="probit"),
        "Free link": (free := tsp.fit_selection(TRADES, VOLUME, data, progress=False)),
    }
    print(tsp.compare(fits))
    print(f"The true distance elasticity is -1. {free.selection_test()}")
    out.mkdir(parents=True, exist_ok=True)
    free.plot_selection().savefig(out / "selection.png", dpi=110)


if __name__ == "__main__":
    main()
