"""Tables whose columns are loaded whole into pandas."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import pandas as pd

from torch_semiparam.data.files.source import CHUNK_ROWS, RangeSource


class LoadedSource(RangeSource):
    """A table that is never streamed: chunks and shards are slices of the loaded columns."""

    @abstractmethod
    def _load(self, columns: list[str]) -> pd.DataFrame:
        """These columns of the whole table."""

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        frame = self._load(self._wanted(columns))
        return frame if self._range is None else frame.iloc[self._range.start : self._range.stop]

    def chunks(self, columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pd.DataFrame]:
        frame = self.read(columns)
        for start in range(0, len(frame), rows):
            yield frame.iloc[start : start + rows]


class FrameSource(LoadedSource):
    """A data frame, whose values are shared and whose index is kept."""

    has_index = True

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__("the table", [str(column) for column in frame.columns])
        self._frame = frame

    def _count(self) -> int:
        return len(self._frame)

    def _load(self, columns: list[str]) -> pd.DataFrame:
        # Selecting several columns at once would copy them out of their block.
        shared = {name: self._frame.iloc[:, self.columns.index(name)] for name in columns}
        return pd.DataFrame(shared, index=self._frame.index, copy=False)
