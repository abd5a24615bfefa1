"""The figure of coefficient paths on a table of trade flows, from averaged minibatch updates."""

import torch_semiparam as tsp
from examples.paper.harness import options
from examples.paper.trade import trade_table


def main() -> None:
    given = options("table5", __doc__, "table")
    formula, data = trade_table(given)
    name = "simulated" if given.table is None else given.table.stem
    result = tsp.fit(
        formula,
        data,
        normalize=given.normalize,
        config=given.figure,
        checkpoint_dir=given.out / f"figure-{name}-{'quick' if given.quick else 'full'}",
    )
    result.plot_paths().savefig(given.out / "figure.png", dpi=120)
    print(result.summary(), f"Wrote {given.out / 'figure.png'}", sep="\n")


if __name__ == "__main__":
    main()
