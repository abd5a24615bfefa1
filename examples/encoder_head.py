"""An encoder under a monotone head in Trainer.fit, then valid standard errors on held-out rows.

Customers buy by price, by discount, and by a nonlinear function of four traits, which the encoder
learns.
"""

import sys

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torch_semiparam as tsp

quick = "--quick" in sys.argv
NAMES = ["price", "discount", "traits"]


def customers(n: int) -> tuple[Tensor, Tensor]:
    x = torch.randn(n, 6)
    index = -x[:, 0] + 0.5 * x[:, 1] + x[:, 2] * x[:, 3] + x[:, 4].abs()
    return x, (index + 1 > torch.randn(n).exp()).float()


class Demand(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.encoder = nn.Sequential(nn.Linear(4, 64), nn.SiLU(), nn.Linear(64, 1))
        self.head = tsp.MonotoneIndex(3, learned_features=True)

    def features(self, x: Tensor) -> Tensor:
        return torch.cat([x[:, :2], self.encoder(x[:, 2:])], 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.features(x))

    def head_batch(self, batch: list[Tensor]) -> tuple[Tensor, Tensor]:
        """What the head is fed. SubsampleCovariance calls this too, for the final link."""
        x, y = batch
        return self.features(x), y

    def training_step(self, batch: list[Tensor]) -> None:
        adam, kmbgd = self.optimizers()
        adam.zero_grad()
        self.manual_backward(self.head.loss(*self.head_batch(batch)))
        adam.step()
        kmbgd.step()

    def validation_step(self, batch: list[Tensor]) -> None:
        x, y = batch
        self.log("brier", (self(x) - y).square().mean())

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [torch.optim.Adam(self.encoder.parameters(), 1e-2), tsp.KMBGD(self.head)]


torch.manual_seed(0)
rows = 8000 if quick else 50_000
model = Demand()
trainer = L.Trainer(
    max_epochs=5 if quick else 10,
    accelerator="cpu",
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=not quick,
    # It warns that features learned on these rows allow no standard errors.
    callbacks=[tsp.SubsampleCovariance()],
)
trainer.fit(
    model,
    DataLoader(TensorDataset(*customers(rows)), batch_size=256, shuffle=True),
    DataLoader(TensorDataset(*customers(rows // 4)), batch_size=1024),
)
print(f"validation Brier score: {trainer.callback_metrics['brier']:.4f}")

# The valid route: the encoder is frozen, and these rows played no part in training it.
x, y = customers(rows)
with torch.no_grad():
    result = tsp.fit_arrays(model.eval().features(x), y, names=NAMES, progress=False)
print("on held-out rows (the truth is price -1, discount 0.5):")
print(result.params.to_frame().join(result.std_errors).round(3))
