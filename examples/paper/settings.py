"""The paper's own settings against the default fit, on the same samples."""

import numpy as np
import pandas as pd

from examples.paper.harness import VARIANTS, options, show, simulate_fits, stacked


def main() -> None:
    given = options("settings", __doc__)
    if given.quick:
        VARIANTS["brief"] = {"config": given.brief}
    fits = simulate_fits(given, given.sizes).set_index(["errors", "sample"])
    default, paper = fits.query("method == 'kmbgd'"), fits.query("method != 'kmbgd'")
    scale = stacked(default, "std_error")
    gaps = np.abs(stacked(paper, "error") - stacked(default, "error")) / scale
    table = pd.DataFrame({"largest gap in SE": gaps.max(1)}, paper.index)
    table["SE ÷ default"] = (stacked(paper, "std_error") / scale).mean(1)
    table = table.join(paper[["seconds", "converged"]])
    show(
        "The paper's settings", table.assign(default_seconds=default["seconds"]), given, "settings"
    )


if __name__ == "__main__":
    main()
