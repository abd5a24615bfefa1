"""Which rows a step is taken on."""

from torch_semiparam.core.group import Group
from torch_semiparam.core.rows import MemoryRows, Rows
from torch_semiparam.core.tensors import Data, as_rows
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.scaler import standardised_batch

FEWEST_ROWS = 8  # a loader's last batch may be too short to say anything about the link


def rows_for_step(
    head: MonotoneIndex, batch: Data | None, table: Rows | None, group: Group
) -> Rows:
    """``batch``, or what the head's loss has seen since the last step, or the whole table."""
    seen = head.recent.since_last_step()
    if batch is None and seen is not None:
        return MemoryRows(seen, group)
    rows = table if batch is None else as_rows(batch, head.n_features, group)
    if rows is None:
        raise ValueError(
            "KMBGD has no rows: call head.loss(x, y) in training mode before step(), call "
            "step(batch=(x, y)), or pass data=(x, y)"
        )
    if head.learned_features:
        return MemoryRows(standardised_batch(rows.take_all()), rows.group)
    return rows


def says_nothing(batch: Rows) -> bool:
    """Whether the rows are too few, or all have weight zero."""
    if batch.count < FEWEST_ROWS:
        return True
    return not batch.total(lambda block: block.row_weights().sum())
