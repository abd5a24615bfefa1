"""Table 3: error and running time, standard errors included, on large samples."""

import numpy as np
import pandas as pd

from examples.paper.harness import options, show, simulate_fits, stacked


def main() -> None:
    given = options("table3", __doc__)
    rows = {}
    for (errors, n, method), cell in simulate_fits(given, given.sizes).groupby(
        ["errors", "n", "method"]
    ):
        # What the paper calls RMSE in this table fits the mean Euclidean error.
        lengths = np.linalg.norm(stacked(cell, "error"), axis=1)
        rows[errors, n, method] = {
            "mean error": lengths.mean(),
            "± MC": lengths.std() / len(cell) ** 0.5,
            "paper": given.paper.get(errors, {}).get(n, {}).get(method, np.nan),
            "seconds": cell["seconds"].median(),
            "failed": (~cell["converged"]).sum(),
        }
    table = pd.DataFrame(rows).T.astype({"failed": int})
    show(f"{given.samples} samples a cell", table, given, "table3")


if __name__ == "__main__":
    main()
