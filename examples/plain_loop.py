"""KMBGD in a plain torch loop, with no Lightning."""

import sys

import torch

from torch_semiparam.nn import MonotoneIndex
from torch_semiparam.optim import KMBGD

rows = 20_000 if "--quick" in sys.argv else 500_000
torch.manual_seed(0)
truth = torch.tensor([1.0, 0.5, -2.0], dtype=torch.float64)
x = torch.randn(rows, 3, dtype=torch.float64)
y = (x @ truth > torch.empty(rows).cauchy_()).double()

head = MonotoneIndex(3, dtype=torch.float64)
# With all rows at hand, the optimizer corrects each minibatch and knows how far the root is.
optimizer = KMBGD(head, data=(x, y))
while not (optimizer.converged or optimizer.failure):
    batch = torch.randint(rows, (3000,))
    optimizer.step(batch=(x[batch], y[batch]))
if optimizer.failure:
    sys.exit(f"KMBGD {optimizer.failure}")

head.fit_link(x, y).eval()
print(f"converged in {optimizer.steps} steps")
print("truth:   ", truth.tolist())
print("estimate:", [round(value, 3) for value in head.coefficients.tolist()])
print("P(y = 1):", [round(value, 3) for value in head(x[:5]).tolist()])
