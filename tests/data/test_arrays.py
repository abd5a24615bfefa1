import numpy as np
import pytest
import torch

from tests.data.tables import everything, people
from torch_semiparam.data.arrays import prepare_arrays
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.errors import DataError


def arrays(dtype=float):
    data = people()
    return np.array(data[["x", "d", "z"]], dtype=dtype, order="C"), data["y"].to_numpy()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_clean_covariates_are_not_copied(dtype):
    x, y = arrays(dtype)
    tensor = torch.from_numpy(x).requires_grad_()
    x.flags.writeable = False
    for given in (x, tensor):
        table = prepare_arrays(given, torch.tensor(y)[:, None])
        assert table.rows.batch.x.dense.data_ptr() == x.ctypes.data
        assert sorted(table.distinct) == [0, 2]
        assert table.encoding.variables["x1"].levels == [0, 1]


def test_the_callers_array_is_never_edited():
    x, y = arrays()
    x[:, 1] = (np.arange(600) < 40) * y
    before = x.copy()
    table = prepare_arrays(x, y)
    table.put_first(1)
    np.testing.assert_array_equal(x, before)
    np.testing.assert_array_equal(everything(table).x.dense, x[x[:, 1] == 0][:, [2, 0]])


def test_gaps_and_collinear_columns():
    data = people().assign(twice=lambda d: 2 * d.x)
    data.loc[0, "z"] = data.loc[1, "w"] = np.nan
    x = data[["x", "twice", "d", "z"]]
    table = prepare_arrays(x, data["y"].map({0: "no", 1: "yes"}), weights=data["w"])
    assert table.report.dropped_rows == {"missing values": 2}
    assert table.report.dropped_columns == {"twice": "collinear with 'x'"}
    np.testing.assert_array_equal(everything(table).x.dense, data[["x", "d", "z"]][2:])
    encoding = Encoding.from_dict(table.encoding.to_dict())
    for new in (data, x.to_numpy(), torch.tensor(x.to_numpy())):
        encoded = encoding.encode(new)
        assert encoded.valid.tolist() == [False] + [True] * 599
        np.testing.assert_array_equal(encoded.x.dense[1:], data[["x", "d", "z"]][1:])
    with pytest.raises(DataError, match="3 columns, but the model was fitted to 4"):
        encoding.encode(np.ones((2, 3)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: prepare_arrays(x, y[1:]), "599 values but the data has 600"),
        (lambda x, y: prepare_arrays(x[:, 1:], y), "'x0' is a dummy"),
        (lambda x, y: prepare_arrays(x[:0], y[:0]), "no rows"),
        (lambda x, y: prepare_arrays(x[:3], [0, 1, 0]), "more rows than columns"),
        (lambda x, y: prepare_arrays(x + np.array([0, 0, np.inf]), y), "'x2' has 600 infinite"),
        (lambda x, y: prepare_arrays(x[None], y), "shape"),
        (lambda x, y: prepare_arrays(people()[["x", "g"]], y), "'g' of x.*formula"),
        (lambda x, y: prepare_arrays(x, y, names=["a", "b", "a"]), "several columns named 'a'"),
        (lambda x, y: prepare_arrays(x, y, weights="w"), "values of 'w'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(DataError, match=message):
        call(*arrays())
