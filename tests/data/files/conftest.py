import pytest

from torch_semiparam.data.files import ReadOptions, open_source


@pytest.fixture
def source(tmp_path):
    """Opens text or bytes as a CSV file."""

    def write(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_source(path, ReadOptions(**options))

    return write
