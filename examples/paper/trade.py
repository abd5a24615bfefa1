"""The trade table that Table 5 and the figure are given."""

import argparse

import numpy as np
import pandas as pd


def trade_table(given: argparse.Namespace) -> tuple[str, pd.DataFrame]:
    """The formula and the rows: the outcome on every other column, the effects as categories."""
    if given.table is None and not given.quick:
        raise SystemExit(
            f"give the path of a Parquet table with the columns {given.outcome}, "
            f"{given.normalize}, exporter and importer; --quick simulates one"
        )
    data = _simulated() if given.table is None else pd.read_parquet(given.table)
    covariates = [given.normalize, *(name for name in given.covariates if name in data)]
    effects = [f"C({name})" for name in given.effects if name in data and data[name].nunique() > 1]
    return f"{given.outcome} ~ {' + '.join(covariates + effects)}", data


def _simulated(countries: int = 20, n: int = 4000) -> pd.DataFrame:
    random = np.random.default_rng(0)
    exporter, importer = random.integers(0, countries, (2, n))
    distance, size = random.normal(8, 1, n), random.normal(0, 0.5, countries)
    fta = random.integers(0, 2, n)
    trade = 8 - distance + 0.5 * fta + size[exporter] + size[importer] > random.logistic(0, 0.7, n)
    columns = {"ldist": distance, "fta": fta, "exporter": exporter, "importer": importer}
    return pd.DataFrame({"trade": trade, **columns})
