"""One pass over rows of the paper's design that are generated as they are read, and never kept.

Times are the process's CPU time on one thread, which other work on the machine changes little.
"""

import argparse
import resource
import sys
import time
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

import torch_semiparam as tsp
from benchmarks.one_pass import one_pass

TRUTH = torch.tensor([*tsp.simulate(1).attrs["coefficients"].values()], dtype=torch.float64)
POISSON = torch.distributions.Poisson(2.0).log_prob(torch.arange(16.0)).exp().cumsum(0)


class Generated:
    """Fresh draws for every row, with Cauchy errors. It keeps the time that they take apart."""

    def __init__(self, rows: int, size: int, seed: int) -> None:
        self.rows, self.size, self.seed = rows, size, seed
        self.seconds, self.marks = 0.0, []

    def __len__(self) -> int:
        return -(-self.rows // self.size)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        random, began = torch.Generator().manual_seed(self.seed), time.process_time()
        for start in range(0, self.rows, self.size):
            now = time.process_time()
            self.marks.append((start, now - began - self.seconds))
            batch = self._draw(min(self.size, self.rows - start), random)
            self.seconds += time.process_time() - now
            yield batch

    @staticmethod
    def _draw(rows: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
        x = torch.empty(10, rows)  # torch draws float32 several times faster
        x[0].normal_(generator=random)
        x[3:].normal_(generator=random).square_().sub_(1).mul_(0.5**0.5)
        uniform = torch.rand(3, rows, generator=random)
        x[1], x[2] = uniform[0] < 0.5, torch.bucketize(uniform[1], POISSON)
        x = x.double()
        return x.T, (TRUTH @ x > (torch.pi * (uniform[2].double() - 0.5)).tan_()).double()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000_000)
    parser.add_argument("--batch", type=int, default=262_144)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    stream, began = Generated(options.rows, options.batch, options.seed), time.process_time()
    result = one_pass(stream, len(TRUTH))
    seconds = time.process_time() - began - stream.seconds

    gaps = ((result.params - TRUTH.numpy()) / result.std_errors).iloc[1:]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    print(result.summary())
    print(f"Standard errors from the truth: {gaps.round(2).tolist()}")
    print(f"Fitting {seconds:.1f} s, {result.nobs / seconds:,.0f} rows a second")
    print(f"Generating {stream.seconds:.1f} s; peak memory {peak:.2f} GB")
    rows, times = np.array(stream.marks).T
    fifths = np.diff(np.interp(np.linspace(0, rows[-1], 6), rows, times))
    print(f"Seconds of fitting in each fifth of the stream: {fifths.round(1).tolist()}")


if __name__ == "__main__":
    main()
