"""The plug-in protocol of `maketables`, which has labels, digits, keep and drop, and Word.

An attribute named ``bse`` would make it take a result for one of statsmodels', and ignore these.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torch_semiparam.results import summary
from torch_semiparam.results.coefficients import coefficient_table
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.labels import for_print, tidy

_COLUMNS = {"coef": "b", "std_error": "se", "z": "t", "pvalue": "p"}
_COLUMNS |= {"lower": "ci95l", "upper": "ci95u"}
_MEASURES = {"brier": "Brier score", "pseudo_r2": "R² (McFadden)", "auc": "Area under ROC"}


class MakeTables:
    _fit: Fitted

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        fit = self._fit
        slopes = [fit.terms[term] for term in fit.layout.group_slopes if term in fit.terms]
        columns = np.setdiff1d(fit.covariates, np.concatenate([np.empty(0, int), *slopes]))
        table = coefficient_table(fit, columns, 0.05).rename(index=tidy)
        return table.rename(columns=_COLUMNS).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._fit.report.outcome if self._fit.report else "y"

    @property
    def __maketables_fixef_string__(self) -> str | None:
        """Name the fixed effects as fixest does, so that they share a row with pyfixest's."""
        layout, names = self._fit.layout, []
        for term in (*layout.absorbed, *layout.group_slopes):
            parts = max((p.parts for p in layout.coded if p.term == term), key=len, default=())
            groups = "^".join(for_print(part.factor) for part in parts if part.suffix is None)
            slope = ":".join(for_print(part.factor) for part in parts if part.suffix is not None)
            # maketables splits at each plus sign.
            names.append(f"{groups}[[{slope}]]".replace("+", "\uff0b") if slope else groups)
        return "+".join(filter(None, names)) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "method", "normalised", *["converged"] * bool(self._fit.record.failure)]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        labels = {"method": "Method", "normalised": "Normalised", "converged": "Converged"}
        return labels | _MEASURES

    def __maketables_stat__(self, key: str) -> Any:
        fit = self._fit
        if key in _MEASURES:
            return summary.measures(fit).get(_MEASURES[key])
        return {
            "N": fit.record.nobs,
            "method": summary.method_name(fit),
            "normalised": fit.normalize or "none",
            "converged": "NO" if fit.record.failure else "yes",
            "se_type": summary.errors_described(fit),
        }.get(key)
