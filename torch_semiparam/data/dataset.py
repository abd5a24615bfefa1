"""A checked table, ready to fit."""

from __future__ import annotations

from dataclasses import replace

from torch_semiparam.core.rows import Rows
from torch_semiparam.data.checks.normalize import advise
from torch_semiparam.data.checks.pipeline import Checked
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.rows.editable import EditableRows


class Dataset:
    """The ``rows``, the ``encoding`` that makes more like them, and the ``report`` on both.

    ``distinct`` maps each dense column that is not a dummy to its number of distinct values in a
    sample, capped at 1,000.
    """

    def __init__(self, rows: EditableRows, encoding: Encoding, checked: Checked) -> None:
        self._rows = rows
        self.encoding = encoding
        self.report = checked.report
        self.distinct = checked.distinct
        self._profile = checked.profile

    @property
    def rows(self) -> Rows:
        return self._rows

    @property
    def candidates(self) -> list[int]:
        """The dense columns that can be normalised."""
        return sorted(self.distinct)

    def put_first(self, column: int) -> None:
        """Normalise a dense column: make it column 0, the others keeping their order.

        Rows in memory are moved in place, so blocks taken earlier must not be used again.
        """
        layout = self.encoding.layout
        if not 0 <= column < len(layout.order):
            raise IndexError(f"column must be one of the {len(layout.order)} dense columns")
        self.report.warnings.extend(advise(layout, self._profile, layout.order[column]))
        if column == 0:
            return
        moved = [column, *(j for j in range(len(layout.order)) if j != column)]
        self._rows.arrange(moved)
        layout = replace(layout, order=[layout.order[j] for j in moved])
        self.encoding = replace(self.encoding, layout=layout)
        self.distinct = {i: self.distinct[j] for i, j in enumerate(moved) if j in self.distinct}

    def close(self) -> None:
        """Remove temporary files; rows on disk cannot be read afterwards."""
        self._rows.close()

    def __enter__(self) -> Dataset:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
