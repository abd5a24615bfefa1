"""MonotoneIndexModel and its callbacks on your own Dataset and DataLoader."""

import sys

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

import torch_semiparam as tsp


class Visits(Dataset):
    """Counts of visits. An item is ``(x, y)``, or ``(x, y, weight)``; x[0] is normalised."""

    def __init__(self, rows: int) -> None:
        self.x = torch.randn(rows, 3)
        self.y = torch.poisson(torch.nn.functional.softplus(self.x @ torch.tensor([1, 0.5, -2])))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, row: int) -> tuple[Tensor, Tensor]:
        return self.x[row], self.y[row]


torch.manual_seed(0)
loader = DataLoader(Visits(10_000 if "--quick" in sys.argv else 200_000), 2048, shuffle=True)
model = tsp.MonotoneIndexModel(n_features=3)
trainer = L.Trainer(
    max_steps=1000,
    accelerator="cpu",
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
    callbacks=[
        tsp.BurnIn(),
        tsp.PolyakAveraging(),
        tsp.StableMeanStopping(),
        tsp.CoefficientTrace(names=["need", "income", "distance"]),
        tsp.SubsampleCovariance(),
    ],
)
trainer.fit(model, loader)

result = tsp.Result.from_model(model)
print(f"converged: {result.converged} (the truth is 1, 0.5, -2)")
print(result.params.to_frame().join(result.std_errors).round(3))
