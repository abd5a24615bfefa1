"""Table 4: true and estimated standard deviations. It shares its fits with Table 3."""

import numpy as np
import pandas as pd

from examples.paper.harness import options, show, simulate_fits, stacked


def main() -> None:
    given = options("table3", __doc__)
    fits, rows = simulate_fits(given, given.sizes).query("method == 'kmbgd'"), {}
    for (errors, n), cell in fits.groupby(["errors", "n"]):
        estimated = stacked(cell, "std_error").mean(0)
        rows[errors, n, "over samples"] = stacked(cell, "error").std(0, ddof=1)
        rows[errors, n, "estimated"] = estimated
        if paper := given.paper.get(errors, {}).get(n):
            rows[errors, n, "÷ paper's estimate"] = estimated / np.array(paper["std_errors"])
    table = pd.DataFrame(rows, [f"β{j}" for j in range(1, 10)]).T
    show(f"{given.samples} samples a cell", table, given, "table4")


if __name__ == "__main__":
    main()
