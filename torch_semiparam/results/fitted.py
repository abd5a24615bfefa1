"""A module with its record: what every table, plot and test starts from."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from scipy import special

from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.formula.factor import Factor
from torch_semiparam.data.formula.layout import Layout, Part, Product
from torch_semiparam.data.formula.serialization import load_layout
from torch_semiparam.data.report import Report
from torch_semiparam.errors import DataError
from torch_semiparam.inference.bands import Linearised
from torch_semiparam.inference.goodness import looks_binary
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.training.record import Record


class Fitted:
    """``trusted`` is False where the formula came from a file, and so may not run any code."""

    def __init__(
        self, module: MonotoneIndex, record: Record, context: Mapping[str, Any] | None
    ) -> None:
        self.module, self.record, self.context = module, record, context
        self.trusted = True

    def __getstate__(self) -> dict[str, Any]:
        # The context may hold whole columns; the encoding keeps only what its factors need.
        state = {"module": self.module, "record": self.record, "trusted": self.trusted}
        if self.context or "encoding" in vars(self):
            state["encoding"] = self.encoding
        return {**state, "context": None}

    @cached_property
    def encoding(self) -> Encoding:
        if self.record.encoding is not None:
            return Encoding.from_dict(self.record.encoding, self.trusted, self.context)
        factors = {name: Factor(name, True, [name], {}) for name in self.record.names}
        return Encoding(None, factors, self.layout, {})

    @cached_property
    def layout(self) -> Layout:
        """The columns, which unlike the `encoding` need none of the caller's functions."""
        if self.record.encoding is not None:
            return load_layout(self.record.encoding["layout"])
        names = self.record.names
        return Layout([Product(name, (Part(name),)) for name in names], list(range(len(names))))

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each term's columns."""
        layout = self.layout
        terms: dict[str, list[int]] = {}
        for position, column in enumerate(layout.order):
            terms.setdefault(layout.dense[column].term, []).append(position)
        for product, span in layout.spans:
            terms.setdefault(product.term, []).extend(span)
        return terms

    @cached_property
    def report(self) -> Report | None:
        return None if self.record.report is None else Report.from_dict(self.record.report)

    @property
    def has_link(self) -> bool:
        return self.module.link.family != "unfitted"

    @property
    def has_bands(self) -> bool:
        return bool(self.module.link.covariance.numel())

    @property
    def binary(self) -> bool:
        if self.report is not None:
            return self.report.kind == "binary"
        return self.has_link and looks_binary(self.head.link, self.record.nobs)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most that the mean outcome can be."""
        if self.binary:
            return 0.0, 1.0
        return (0.0 if self.report and self.report.kind == "count" else -torch.inf), torch.inf

    @property
    def head(self) -> MonotoneIndex:
        """The module, with a link, in float64 on the CPU."""
        self.require_link()
        beta = self.module.beta
        if beta.is_cpu and beta.dtype == torch.float64:
            return self.module
        return copy.deepcopy(self.module).to("cpu", torch.float64)

    def linearised(self) -> Linearised:
        return Linearised(self.head)

    def require_link(self) -> None:
        if not self.has_link:
            raise DataError(f"the model has no link, because the run {self.record.failure}")

    def require_variance(self, purpose: str) -> None:
        self.require_link()
        if not self.has_bands:
            raise DataError(
                f"no standard errors were estimated, so there can be no {purpose}; train with the "
                "SubsampleCovariance callback"
            )


def critical_value(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise DataError(f"alpha must lie between 0 and 1, as 0.05 for 95%; not {alpha!r}")
    return float(-special.ndtri(alpha / 2))
