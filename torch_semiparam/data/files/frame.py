"""Tables that are already pandas data frames."""

from collections.abc import Iterator, Sequence

import pandas as pd

from torch_semiparam.data.files.source import CHUNK_ROWS, RangeSource


class FrameSource(RangeSource):
    """A data frame, whose values are shared and whose index is kept."""

    def __init__(
        self, frame: pd.DataFrame, name: str = "the table", notes: Sequence[str] = ()
    ) -> None:
        super().__init__(name, [str(column) for column in frame.columns], notes=notes)
        self._frame = frame

    def _count(self) -> int:
        return len(self._frame)

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        span = self._span()
        rows = self._frame.iloc[span.start : span.stop]
        # Selecting several columns at once would copy them out of their block.
        shared = {name: rows.iloc[:, self.columns.index(name)] for name in self._wanted(columns)}
        return pd.DataFrame(shared, index=rows.index, copy=False)

    def chunks(self, columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pd.DataFrame]:
        frame = self.read(columns)
        for start in range(0, len(frame), rows):
            yield frame.iloc[start : start + rows]
