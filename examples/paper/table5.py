"""Table 5: every method on a table of trade flows, with country and year effects."""

import time
import zlib

import pandas as pd

import torch_semiparam as tsp
from examples.paper.harness import VARIANTS, Job, options, run_jobs, show
from examples.paper.trade import trade_table


def main() -> None:
    given = options("table5", __doc__, "table")
    formula, data = trade_table(given)
    content = zlib.crc32(formula.encode() + pd.util.hash_pandas_object(data).to_numpy().tobytes())
    given.jobs = 1  # the times are those of a fit that has the machine to itself

    def fit_trade(table: int, method: str) -> Job:
        chosen = VARIANTS.get(method, {"method": method})
        started = time.perf_counter()
        result = tsp.fit(formula, data, normalize=given.normalize, progress=False, **chosen)
        seconds = time.perf_counter() - started
        result.save(given.out / f"trade-{table}-{method}.tsp")
        return {"seconds": seconds}

    tsp.fit("y ~ x0 + x5", tsp.simulate(500), progress=False)  # imports are not a method's time
    times = run_jobs(fit_trade, ({"table": content, "method": m} for m in given.methods), given)
    results = {m: tsp.load(given.out / f"trade-{content}-{m}.tsp") for m in given.methods}
    print(tsp.compare(results))
    show("Fit and standard errors", times.set_index("method")[["seconds"]].T, given, "table5-times")


if __name__ == "__main__":
    main()
