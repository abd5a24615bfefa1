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
        super().__init__("the table", list(map(str, frame.columns.tolist())))
        # Without its `attrs`, which pandas would copy for every column.
        self._frame = pd.DataFrame(frame, copy=False)

    def _count(self) -> int:
        return len(self._frame)

    def series(self, columns: Sequence[str]) -> dict[str, pd.Series]:
        return (
            self._shared(self._wanted(columns)) if self._range is None else super().series(columns)
        )

    def _load(self, columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(self._shared(columns), index=self._frame.index, copy=False)

    def _shared(self, columns: list[str]) -> dict[str, pd.Series]:
        # Selecting several columns at once would copy them out of their block.
        frame, places = self._frame, {name: place for place, name in enumerate(self.columns)}
        if frame.columns.inferred_type == "string" and frame.columns.is_unique:
            return {name: frame[name] for name in columns}
        return {name: frame.iloc[:, places[name]].rename(name) for name in columns}
