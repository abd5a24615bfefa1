"""The excluded instruments of a formula as a matrix, and what they may be instruments for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch
from torch_semiparam.data.formula.assemble import as_columns, assemble
from torch_semiparam.data.formula.factor import Factor
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.parsing import Parsed, factors_of
from torch_semiparam.data.formula.terms import MAX_INSTRUMENTS, expand, require_expandable
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError


def is_derived(own: Sequence[Factor], endogenous: Sequence[Sequence[Factor]]) -> bool:
    """Return whether a product is a function of an endogenous one, as ``I(e**2)`` is of e."""
    columns = {name for factor in own for name in factor.columns}
    return any({name for f in term for name in f.columns} <= columns for term in endogenous)


class Instruments:
    """Builds the matrix of excluded instruments.

    Until all levels are known, `Batch.instruments` holds numbers, level numbers and slopes.
    """

    def __init__(
        self,
        parsed: Parsed,
        factors: Mapping[str, Factor],
        suffixes: Mapping[str, Sequence[str]],
        sizes: Mapping[str, int],
    ) -> None:
        _require_covered(parsed, factors, suffixes)
        require_expandable(parsed.instruments, suffixes, sizes)
        # Dummies are left out where the regressors already span them.
        inside = [t for t in parsed.terms if any(set(t) < set(q) for q in parsed.instruments)]
        names = {":".join(term) for term in parsed.instruments}
        self._dense, self._coded = (
            [product for product in products if product.term in names]
            for products in expand(sorted([*inside, *parsed.instruments], key=len), suffixes)
        )
        self._categorical = [f for f in factors_of(parsed.instruments) if f not in suffixes]

    def read(
        self,
        fields: Mapping[str, Any],
        codes: Mapping[str, np.ndarray],
        rows: int,
        kept: np.ndarray | None,
    ) -> Tensor:
        """Return a chunk's instruments, with level numbers in place of dummies."""
        own = [codes[text] for text in self._categorical]
        x = assemble(self._dense, self._coded, fields, own, rows, kept)
        return torch.cat([p.double() for p in (x.dense, x.codes, x.values) if p is not None], 1)

    def finish(self, rows: EditableRows, whole: Layout, lookups: Mapping[str, Tensor]) -> Layout:
        """Write out the dummies; ``whole`` has all factors' levels, ``lookups`` their numbers."""
        dense, categorical = len(self._dense), self._categorical
        levels = {text: whole.levels[text] for text in categorical}
        layout = Layout(self._dense, list(range(dense)), self._coded, levels, whole.bases)
        sizes = {p.term: layout.size(p.categories) for p in self._coded} or {"": 0}
        if max(sizes.values()) > 2 * MAX_INSTRUMENTS or layout.width > MAX_INSTRUMENTS:
            widest = max(sizes, key=sizes.__getitem__) or self._dense[-1].term
            raise DataError(
                f"with {widest!r} there are more than {MAX_INSTRUMENTS} instruments, which is the "
                "limit; merge its levels, or build one instrument from them"
            )

        def written_out(batch: Batch) -> Batch:
            assert batch.instruments is not None
            numbers, codes, values = batch.instruments.tensor_split([dense, dense + len(levels)], 1)
            own = [lookups[t][c.long()] for t, c in zip(categorical, codes.T, strict=True)]
            x = layout.dummies(Design(numbers, torch.stack(own).T, values))
            return replace(batch, instruments=as_columns(x))

        if categorical:
            rows.map(written_out)
        return layout


def _require_covered(
    parsed: Parsed, factors: Mapping[str, Factor], suffixes: Mapping[str, Sequence[str]]
) -> None:
    """Raise `DataError` for a categorical endogenous term, or an instrument in the model."""
    endogenous = [[factors[text] for text in term] for term in parsed.endogenous]
    for term in parsed.terms:
        derived = is_derived([factors[text] for text in term], endogenous)
        if derived and any(text not in suffixes for text in term):
            raise not_continuous(":".join(term), "categorical, or has a categorical part")
    regressors = set(map(frozenset, parsed.terms))
    for term in parsed.instruments:
        if frozenset(term) in regressors or is_derived([factors[t] for t in term], endogenous):
            raise DataError(
                f"the instrument {':'.join(term)!r} is also a regressor, or is made of an "
                "endogenous one; list only the instruments that are left out of the model, since "
                "the other regressors enter the first stage by themselves"
            )


def not_continuous(name: str, what: str) -> DataError:
    return DataError(
        f"the endogenous regressor {name!r} is {what}, but a control function needs a continuous "
        "one, whose first-stage residual is independent of the instruments; use a method made "
        "for it, such as two-stage least squares or a bivariate probit"
    )
