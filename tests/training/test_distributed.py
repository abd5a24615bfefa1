import os
import subprocess
import sys

import numpy as np
import pytest

import torch_semiparam as tsp
from tests.samples import gap, grouped
from tests.training import distributed_run


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_unequal_shards_give_the_pooled_answer(tmp_path, strategy):
    data = grouped(12_000).assign(firm=np.arange(12_000) % 300)
    second = (data["g"] == "g3") | ((data["y"] == 1) & (data["a"] > 1))
    data[~second].to_parquet(tmp_path / "0.parquet")
    data[second].to_parquet(tmp_path / "1.parquet")
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    if sys.platform != "linux":
        del loopback["GLOO_SOCKET_IFNAME"]
    command = [sys.executable, distributed_run.__file__, tmp_path, strategy]
    done = subprocess.run(command, env=os.environ | loopback, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()

    pooled = tsp.fit(distributed_run.FORMULA, data, **distributed_run.OPTIONS)
    result = tsp.load(tmp_path / "rank0.tsp")
    assert result.converged and result.nobs == 12_000 and gap(pooled, result) < 0.1
    np.testing.assert_allclose(result.std_errors, pooled.std_errors, rtol=0.01)
    np.testing.assert_allclose(result.predict(data), pooled.predict(data), atol=0.005)
