"""The plug-in protocol of `maketables`, which has labels, digits, keep and drop, and Word.

An attribute named ``bse`` would make it take a result for one of statsmodels', and ignore these.
"""

from __future__ import annotations

from typing import Any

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
        table = coefficient_table(fit, fit.layout.covariates, 0.05).rename(index=tidy)
        return table.rename(columns=_COLUMNS).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._fit.report.outcome if self._fit.report else "y"

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(map(for_print, self._fit.layout.absorbed)) or None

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
            "normalised": fit.record.names[0],
            "converged": "NO" if fit.record.failure else "yes",
            "se_type": summary.errors_described(fit),
        }.get(key)
