"""Tables from files and from memory, behind one interface. Nothing here imports torch."""

from torch_semiparam.data.files.opening import open_source
from torch_semiparam.data.files.options import ReadOptions
from torch_semiparam.data.files.source import Source
from torch_semiparam.data.files.stray import check_text_column

__all__ = ["ReadOptions", "Source", "check_text_column", "open_source"]
