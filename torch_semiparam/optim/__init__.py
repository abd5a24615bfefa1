"""The optimizer. It needs torch alone: neither Lightning nor pandas is imported."""

from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.optim.solver import Solver

__all__ = ["KMBGD", "Solver"]
