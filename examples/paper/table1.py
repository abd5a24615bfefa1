"""Table 1: bias, error and coverage on the paper's design, and what efficient=True gains."""

import numpy as np
import pandas as pd

from examples.paper.harness import options, show, simulate_fits, stacked


def main() -> None:
    given = options("table1", __doc__)
    fits = simulate_fits(given, given.sizes)
    detail, totals = {}, {}
    for (method, errors, n), cell in fits.groupby(["method", "errors", "n"], sort=False):
        error = stacked(cell, "error")
        covered, squares = np.abs(error) <= 1.96 * stacked(cell, "std_error"), (error**2).sum(1)
        detail[method, errors, n, "bias"] = np.abs(error.mean(0))
        detail[method, errors, n, "RMSE"] = np.sqrt((error**2).mean(0))
        detail[method, errors, n, "coverage"] = covered.mean(0)

        root, noise = np.sqrt(squares.mean()), len(cell) ** -0.5
        default = fits.query("method == 'kmbgd' and errors == @errors and n == @n")
        of_default = (stacked(default, "error") ** 2).sum(1)
        ratio = root / np.sqrt(of_default.mean())
        paired = squares / squares.mean() - of_default / of_default.mean()
        totals[method, errors, n] = {
            "root MSE": root,
            "± MC": squares.std() * noise / (2 * root),
            "÷ paper": root / given.paper.get(errors, {}).get(n, np.nan),
            "÷ default": ratio,
            "± MC ": ratio * paired.std() * noise / 2,
            "coverage": covered.mean(),
            "± MC  ": covered.mean(1).std() * noise,
            "lowest": covered.mean(0).min(),
            "highest": covered.mean(0).max(),
            "failed": (~cell["converged"]).sum(),
        }
    names = [f"β{j}" for j in range(1, 10)]
    show("By coefficient", pd.DataFrame(detail, names).T, given, "table1")
    totals_table = pd.DataFrame(totals).T.astype({"failed": int}).sort_index()
    show(f"Over all coefficients, {given.samples} samples", totals_table, given, "table1-totals")


if __name__ == "__main__":
    main()
