"""Where the time goes: a profile, one update, prediction and marginal effects."""

import cProfile
import pstats
from functools import partial

import torch

import torch_semiparam as tsp
from benchmarks import cases
from benchmarks.measure import medians
from torch_semiparam.config import read_config
from torch_semiparam.smoothing.kernels import epanechnikov

PHASES = {
    "checking the table": "prepare_arrays",
    "start values": "find_start",
    "passes at anchors": "_from_anchor",
    "minibatch steps": "_on_minibatch",
    "link and covariance": "conclude",
}


def report(title: str, seconds: dict[str, float], base: str) -> None:
    print(f"\n{title}")
    for name, value in seconds.items():
        print(f"  {name:<24}{value * 1000:10.2f} ms {value / seconds[base]:9.2f} × {base}")


def profile(table: cases.Table, runs: int = 20) -> dict[str, float]:
    profiler = cProfile.Profile()
    for _ in range(runs):
        profiler.runcall(cases.ours, table)
    found = pstats.Stats(profiler).get_stats_profile().func_profiles
    seconds = {phase: found[name].cumtime / runs for phase, name in PHASES.items() if name in found}
    whole = found["fit_arrays"].cumtime / runs
    return {**seconds, "Trainer and the rest": whole - sum(seconds.values()), "fit": whole}


def dense_update(x: torch.Tensor, y: torch.Tensor, beta: torch.Tensor, n: int) -> torch.Tensor:
    """The paper's update as it is printed, with a B × B kernel matrix."""
    z = x[:, 0] + x[:, 1:] @ beta
    h = z.std() * n**-0.1
    kernel = epanechnikov((z[:, None] - z) / h, 6) / (h * len(z))
    return beta - (kernel @ y / kernel.sum(1).clamp(min=5e-5) - y) @ x[:, 1:] / len(z)


def main() -> None:
    table = cases.paper(1_000_000)
    x, y, truth = map(torch.from_numpy, (table.x, table.y, table.truth))
    result = tsp.fit_arrays(x, y, progress=False)
    sides = {"fit": partial(cases.ours, table), "marginal effects": result.marginal_effects}
    report("A million rows", medians(sides, 9, 0), "fit")
    report("Profile of that fit", profile(table), "fit")
    report("Profile of a fit to 2,500 rows", profile(cases.paper(2500)), "fit")

    sides = {"sigmoid(Xβ)": lambda: torch.sigmoid(x @ truth), "module": lambda: result.module(x)}
    sides["module, no_grad"] = torch.no_grad()(sides["module"])
    report("Predicting a million rows", medians(sides, 25, 0), "sigmoid(Xβ)")

    paper = read_config("configs/paper.yaml")
    head = tsp.MonotoneIndex(10, smoothing=paper.smoothing, dtype=torch.float64)
    optimizer, batch = tsp.KMBGD(head, data=(x, y), solver=paper.solver), (x[:3000], y[:3000])
    sides = {"binned": partial(optimizer.step, batch=batch)}
    seconds = medians(sides, 200, 0)
    seconds |= medians({"dense": partial(dense_update, *batch, truth[1:], len(y))}, 7, 0)
    report("One of the paper's updates at B = 3000", seconds, "binned")
    steps = paper.burn_in + paper.averaging_window
    print(
        f"  its least run, of {steps:,} dense updates, would take {seconds['dense'] * steps:,.0f} s"
    )


if __name__ == "__main__":
    main()
