import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torch_semiparam as tsp
from tests.samples import gap, grouped
from tests.training import distributed_run, distributed_stream


def launch(script, *arguments):
    added = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    if sys.platform != "linux":
        del added["GLOO_SOCKET_IFNAME"]
    root = str(Path(__file__).parents[2])
    added["PYTHONPATH"] = os.pathsep.join([root, *sys.path[1:]])
    command = [sys.executable, script.__file__, *arguments]
    done = subprocess.run(command, env=os.environ | added, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()[-3000:]


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_unequal_shards_give_the_pooled_answer(tmp_path, strategy):
    data = grouped(12_000).assign(firm=np.arange(12_000) % 300)
    second = (data["g"] == "g3") | ((data["y"] == 1) & (data["a"] > 1))
    data[~second].to_parquet(tmp_path / "0.parquet")
    data[second].to_parquet(tmp_path / "1.parquet")
    launch(distributed_run, tmp_path, strategy)

    pooled = tsp.fit(distributed_run.FORMULA, data, **distributed_run.OPTIONS)
    result = tsp.load(tmp_path / "rank0.tsp")
    assert result.converged and result.nobs == 12_000 and gap(pooled, result) < 0.1
    np.testing.assert_allclose(result.std_errors, pooled.std_errors, rtol=0.01)
    np.testing.assert_allclose(result.predict(data), pooled.predict(data), atol=0.005)


def test_each_row_counts_once_over_two_processes(tmp_path):
    launch(distributed_stream, tmp_path)
    first, second = ((tmp_path / f"{rank}.json").read_text() for rank in (0, 1))
    assert first == second and json.loads(first)["alone"] == 5000
    expected = tsp.fit_arrays(distributed_stream.X, distributed_stream.Y, progress=False)
    for kind, (converged, rows, params, errors) in json.loads(first)["found"].items():
        assert converged and rows == distributed_stream.ROWS, kind
        assert gap(expected, dict(zip(expected.params.index, params, strict=True))) < 0.4, kind
        np.testing.assert_allclose(errors, expected.std_errors, rtol=0.03, err_msg=kind)
