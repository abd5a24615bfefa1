"""An MLP under the monotone head, against the same MLP under a sigmoid and the linear index.

The index is a nonlinear function of six inputs, and the error is log-normal: skewed, with a heavy
tail. All networks get the same batches, schedule and early stopping.

    python -m benchmarks.encoder
"""

import argparse
import copy
import time
import warnings
from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

import torch_semiparam as tsp

FEATURES = 8
Predictor = Callable[[Tensor], Tensor]


def simulate(n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Inputs, outcomes and true probabilities."""
    x = torch.randn(n, 6)
    index = x[:, 0] + x[:, 1] * x[:, 2] + (2 * x[:, 3]).sin() + x[:, 4].square() / 2 + 1
    truth = torch.special.ndtr(index.clamp(min=0).log() / 1.5)
    return x, torch.bernoulli(truth), truth


def brier(predicted: Tensor, y: Tensor) -> float:
    return float((predicted - y).square().mean())


def calibration_error(predicted: Tensor, y: Tensor) -> float:
    """The mean gap between prediction and frequency, over 20 groups of equal size."""
    groups = (predicted - y)[predicted.argsort()].chunk(20)
    return float(torch.stack([group.mean().abs() for group in groups]).mean())


def fit_network(x: Tensor, y: Tensor, recipe: str, epochs: int, seed: int) -> Predictor:
    """Train under a ``"sigmoid"``, or under the monotone head by ``"KMBGD"`` or ``"Adam"``."""
    monotone = recipe != "sigmoid"
    torch.manual_seed(seed)
    encoder = nn.Sequential(
        nn.Linear(6, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, FEATURES)
    )
    last = nn.Linear(FEATURES, 1)
    head = tsp.MonotoneIndex(FEATURES, learned_features=True)
    model = nn.Sequential(encoder, *([head] if monotone else [last, nn.Flatten(0), nn.Sigmoid()]))
    kmbgd = tsp.KMBGD(head) if recipe == "KMBGD" else None
    adam = torch.optim.Adam((encoder if kmbgd else model).parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, epochs)
    held = len(x) // 10
    best, best_score = model, float("inf")
    for _ in range(epochs):
        model.train()
        for rows in (held + torch.randperm(len(x) - held)).split(256):
            features = encoder(x[rows])
            adam.zero_grad()
            if monotone:
                head.loss(features, y[rows]).backward()
            else:
                binary_cross_entropy_with_logits(last(features)[:, 0], y[rows]).backward()
            adam.step()
            if kmbgd:
                kmbgd.step()
        schedule.step()
        with torch.no_grad():
            score = brier(model.eval()(x[:held]), y[:held])
        if score < best_score:
            best, best_score = copy.deepcopy(model), score
    return best


def fit_linear(x: Tensor, y: Tensor) -> Predictor:
    with warnings.catch_warnings(action="ignore"):  # that this model is wrong is the point
        return tsp.fit_arrays(x, y, progress=False).module


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    scores: dict[str, list[tuple[float, float]]] = {}
    seconds: defaultdict[str, float] = defaultdict(float)
    for seed in range(args.seeds):
        torch.manual_seed(seed)
        (x, y, _), (new_x, new_y, truth) = simulate(args.rows), simulate(100_000)
        models = {"linear index": fit_linear(x, y)}
        for recipe in ("sigmoid", "Adam", "KMBGD"):
            began = time.process_time()
            models[f"MLP, {recipe}"] = fit_network(x, y, recipe, args.epochs, seed)
            seconds[f"MLP, {recipe}"] += (time.process_time() - began) / args.seeds
        with torch.no_grad():
            predictions = {name: model(new_x) for name, model in models.items()}
        for name, p in {**predictions, "true probabilities": truth}.items():
            scores.setdefault(name, []).append((brier(p, new_y), calibration_error(p, new_y)))
    print(
        "| Model | Brier score | by seed | Calibration error | CPU seconds |\n" + "|---" * 5 + "|"
    )
    for name, pairs in scores.items():
        mean_brier, mean_error = torch.tensor(pairs).mean(0).tolist()
        each = " ".join(f"{score:.4f}" for score, _ in pairs)
        print(f"| {name} | {mean_brier:.4f} | {each} | {mean_error:.4f} | {seconds[name]:.1f} |")


if __name__ == "__main__":
    main()
