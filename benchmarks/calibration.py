"""The calibrator beside Platt's scaling and isotonic regression, by held-out log loss.

Three classifiers learn from 10,000 flights whether one will be late. Their scores are calibrated on
200, 2,000 or 20,000 other flights, and judged on 100,000 more. Platt's scaling gets the log-odds
of scores that are probabilities, and isotonic regression is kept half a row from 0 and 1.

Usage: SEMIPARAM_DATA=folder python -m benchmarks.calibration [draws]
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.ensemble import RandomForestClassifier
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import LinearSVC

import torch_semiparam as tsp

TRAIN, TEST = 10_000, 100_000
COLUMNS = ["dep_delay", "distance", "hour", "month", "day"]


def scored(x, y):
    """Yield each classifier's name and its scores on the rows that did not train it."""
    train, rest = (x[:TRAIN], y[:TRAIN]), x[TRAIN:]
    yield "linear SVM", LinearSVC().fit(*train).decision_function(rest)
    yield "naive Bayes", GaussianNB().fit(*train).predict_proba(rest)[:, 1]
    yield (
        "random forest",
        RandomForestClassifier(random_state=0).fit(*train).predict_proba(rest)[:, 1],
    )


def calibrated(scores, y, new):
    """Return the probabilities of the ``new`` scores by Platt, isotonic and the calibrator."""

    def odds(values):
        if scores.min() < 0 or scores.max() > 1:
            return values[:, None]
        margin = np.minimum(scores, 1 - scores)
        least = max(margin[margin > 0].min() / 2, 1e-15)
        return logit(values.clip(least, 1 - least))[:, None]

    platt = LogisticRegression(C=1e6, max_iter=1000).fit(odds(scores), y)
    edge = 0.5 / len(y)
    isotonic = IsotonicRegression(y_min=edge, y_max=1 - edge, out_of_bounds="clip").fit(scores, y)
    own = tsp.Calibrator().fit(scores, y).predict_proba(new)[:, 1]
    return platt.predict_proba(odds(new))[:, 1], isotonic.predict(new), own


def main(draws):
    table = pd.read_parquet(Path(os.environ["SEMIPARAM_DATA"], "flights.parquet"))
    table = table.dropna(subset=["late"]).sample(frac=1, random_state=0)
    x = table[COLUMNS].to_numpy(float)
    x, y = (x - x.mean(0)) / x.std(0), table.late.to_numpy(int)
    print("| Scores | Rows | Platt | Isotonic | `Calibrator` |\n|---|--:|--:|--:|--:|")
    for name, scores in scored(x, y):
        outcome = y[TRAIN:]
        for rows in (200, 2000, 20_000):
            losses = []
            for draw in range(draws):
                own = slice(TEST + draw * rows, TEST + (draw + 1) * rows)
                found = calibrated(scores[own], outcome[own], scores[:TEST])
                losses.append([log_loss(outcome[:TEST], each) for each in found])
            figures = " | ".join(f"{loss:.4f}" for loss in np.mean(losses, 0))
            print(f"| {name} | {rows:,} | {figures} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
