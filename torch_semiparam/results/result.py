"""The result of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special

from torch_semiparam.data.encoding import Encoding
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.results.training_data import TrainingData
from torch_semiparam.training.record import Record


class Result:
    """Estimates in the user's units."""

    def __init__(
        self,
        module: MonotoneIndex,
        record: Record,
        context: Mapping[str, Any] | None = None,
        training: TrainingData | None = None,
    ) -> None:
        self.module = module.eval()
        self._record, self._context, self._training = record, context, training
        names = pd.Index(record.names)
        self.params = pd.Series(module.coefficients.detach().cpu().numpy(), names, name="coef")
        covariance = np.full((len(names), len(names)), np.nan)
        if module.covariance.numel():
            covariance[1:, 1:] = module.covariance.cpu().numpy()
        self.cov = pd.DataFrame(covariance, names, names, copy=False)
        self.std_errors = pd.Series(np.sqrt(covariance.diagonal()), names, name="std_error")
        self.nobs, self.converged = record.nobs, record.failure is None

    @classmethod
    def from_model(cls, model: Any) -> Result:
        return cls(model.head, model.record)

    @cached_property
    def _encoding(self) -> Encoding:
        assert self._record.encoding is not None
        return Encoding.from_dict(self._record.encoding, trusted=True, context=self._context)

    @property
    def pvalues(self) -> pd.Series:
        return (2 * special.ndtr(-(self.params / self.std_errors).abs())).rename("pvalue")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        half = -special.ndtri(alpha / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    @torch.no_grad()
    def predict(self, new: Any) -> pd.Series:
        encoded = self._encoding.encode(new)
        mean = self.module(encoded.x).where(encoded.valid, torch.nan)
        return pd.Series(mean.cpu().numpy(), encoded.index)
