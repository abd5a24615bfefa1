import os
import signal
from pathlib import Path

import pytest
import torch

from torch_semiparam.core import compiler

# A shell starts a background job with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the layer tests run, e.g. cuda")


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Else a new machine would change from torch to the compiled loops in the middle of a test."""
    compiler.compile_all()


@pytest.fixture(autouse=True)
def seeded():
    """Loaders shuffle by torch's own generator, which otherwise starts anew in each process."""
    torch.manual_seed(0)


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("SEMIPARAM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SEMIPARAM_DATA does not name the folder of real tables")
    return Path(folder)
