"""Table 2: the time of one of the paper's plain updates, by KBGD, SBGD and KMBGD."""

import time
from dataclasses import replace

import torch

import torch_semiparam as tsp
from examples.paper.harness import CONFIGS, Job, options, run_jobs, show
from torch_semiparam.config import read_config


def time_updates(n: int, batch_size: int, degree: int, updates: int) -> Job:
    table = torch.tensor(tsp.simulate(n).to_numpy(float))
    x, y = table[:, 1:].contiguous(), table[:, 0].contiguous()
    paper, milliseconds = read_config(CONFIGS / "paper.yaml"), {}
    for method in ("KBGD", "SBGD", "KMBGD"):
        smoothing = replace(paper.smoothing, sieve=degree if method == "SBGD" else None)
        head = tsp.MonotoneIndex(10, smoothing=smoothing, dtype=torch.float64)
        optimizer = tsp.KMBGD(head, data=(x, y), solver=paper.solver)
        optimizer.step()  # finds the start
        started = time.perf_counter()
        for _ in range(updates):
            rows = torch.randint(n, (batch_size,))
            optimizer.step(batch=(x[rows], y[rows]) if method == "KMBGD" else None)
        milliseconds[method] = (time.perf_counter() - started) / updates * 1000
    return milliseconds


def main() -> None:
    given = options("table2", __doc__)
    jobs = ({"n": n, **sizes, "updates": given.updates} for n, sizes in given.sizes.items())
    table = run_jobs(time_updates, jobs, given).drop(columns="updates").set_index("n")
    show("Milliseconds an update", table, given, "table2")


if __name__ == "__main__":
    main()
