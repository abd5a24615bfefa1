"""Fits in a forked worker, and on a device that is not the CPU."""

import multiprocessing
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_semiparam as tsp


def fit_and_predict():
    x = np.random.default_rng(0).normal(size=(30_000, 3))
    result = tsp.fit_arrays(x, np.tanh(x.sum(1)) + np.sin(99 * x[:, 0]), progress=False)
    return result.predict(x.repeat(4, 0)).mean(), *result.params


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_fits_after_its_parent_has_used_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = fit_and_predict()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(fit_and_predict).get(120) == pytest.approx(expected)
    finally:
        torch.set_num_threads(threads)


def test_no_operation_mixes_devices():
    script = Path(__file__).with_name("stand_in_device.py")
    run = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
