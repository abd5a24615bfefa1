"""A checked table, ready to fit."""

from __future__ import annotations

from dataclasses import replace

from torch_semiparam.core.rows import FirstStageColumns, Rows
from torch_semiparam.data.checks.normalize import FEW_VALUES
from torch_semiparam.data.checks.pipeline import Checked
from torch_semiparam.data.first_stage import WEAK_F, least_f
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.history import ClusterLabels, History
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.data.stream import Stream


class Dataset:
    """The ``rows``, the ``encoding`` that makes more like them, and the ``report`` on both.

    ``distinct`` maps each dense column that is not a dummy to its number of distinct values in a
    sample, up to `DISTINCT_CAP`. Where there is a ``stream``, the rows are only a sample of it.
    A table for one pass has a ``history``, and its clusters keep their ``cluster_labels``.
    """

    def __init__(
        self,
        rows: EditableRows,
        encoding: Encoding,
        checked: Checked,
        stream: Stream | None = None,
        history: History | None = None,
        cluster_labels: ClusterLabels | None = None,
    ) -> None:
        self.stream, self.history, self.cluster_labels = stream, history, cluster_labels
        self._rows = rows
        self.encoding = encoding
        self.report = checked.report
        self.distinct = checked.distinct
        self._profile = checked.profile
        self._mark_first_stage()
        rows.fixed_effects = encoding.layout.absorbed_codes

    @property
    def rows(self) -> Rows:
        return self._rows

    @property
    def plain(self) -> set[int]:
        """The columns of ``distinct`` that are no power, spline term or product."""
        layout, factors = self.encoding.layout, self.encoding.factors
        parts = {j: layout.dense[layout.order[j]].parts for j in self.distinct}
        squares = {layout.order.index(j) for j in self._profile.squares if j in layout.order}
        single = {j: own[0] for j, own in parts.items() if len(own) == 1 and j not in squares}
        return {
            j for j, part in single.items() if not (part.suffix or factors[part.factor].is_power)
        }

    def put_first(self, column: int) -> None:
        """Normalise a dense column that was chosen for the user: make it column 0.

        Rows in memory are moved in place, so blocks taken earlier must not be used again.
        """
        layout = self.encoding.layout
        if not 0 <= column < (own := len(layout.order) - len(layout.residuals)):
            raise IndexError(f"column must be one of the {own} dense columns")
        if (count := self._profile.distinct[layout.order[column]]) < FEW_VALUES:
            self.report.notes.append(
                f"{layout.names_at([column])[0]!r} has only {count} distinct values, which "
                "identifies the other coefficients poorly."
            )
        if self.plain and column not in self.plain:
            self.report.notes.append(
                "The normalised covariate is a power or a product: no plain one is strong enough."
            )
        if column == 0:
            return
        moved = [column, *(j for j in range(len(layout.order)) if j != column)]
        self._rows.arrange(moved)
        layout = replace(layout, order=[layout.order[j] for j in moved])
        self.encoding = replace(self.encoding, layout=layout)
        self.distinct = {i: self.distinct[j] for i, j in enumerate(moved) if j in self.distinct}
        self._mark_first_stage()

    def _mark_first_stage(self) -> None:
        """Tell the rows which columns are exogenous, endogenous and residuals."""
        if pairs := self.encoding.layout.residual_columns:
            columns = self.encoding.exogenous, list(pairs), list(pairs.values())
            weak = any(least_f(facts) < WEAK_F for facts in self.report.first_stage or ())
            self._rows.first_stage = FirstStageColumns(*columns, weak)

    def close(self) -> None:
        """Remove temporary files; rows on disk cannot be read afterwards."""
        self._rows.close()

    def __enter__(self) -> Dataset:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
