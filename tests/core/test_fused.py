"""Each compiled loop gives what its twin in torch gives, on any number of threads."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_semiparam as tsp
from tests.test_absorbed import panel
from torch_semiparam.core import fused, loops, threads
from torch_semiparam.core.design import Design, finish_gram
from torch_semiparam.core.rows import Batch, MemoryRows
from torch_semiparam.equation.passes import PlacedRows
from torch_semiparam.parametric.glm import fit_parametric
from torch_semiparam.smoothing.nodes import Grid

pytest.importorskip("numba")
N, GRID = fused.FEWEST_ROWS + 1003, Grid(-4.0, 0.02, 401)  # some rows lie beyond each end


def table(dense=5, coded=False, slopes=False, weighted=False, by_column=False):
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    x = Design(normal(dense, N).T + 1 if by_column else normal(N, dense) + 1)
    if coded:
        first, second = (torch.randint(size, (N,), generator=generator) for size in (4, 6))
        codes = [first.where(first < 3, 8), second + 3]  # 8 is the baseline
        x = Design.of_terms(
            x.dense, [(codes[0], None), (codes[1], normal(N) if slopes else None)], 8
        )
    return MemoryRows(Batch(x, normal(N), normal(N).exp() if weighted else None))


def operations(rows):
    x, y = rows.batch.x, rows.batch.y
    coefficients = torch.linspace(-1, 1.5, x.width, dtype=torch.float64)
    points, gram = GRID.points(y), y.new_zeros(x.width + 1, x.width + 1)
    tables, centre = torch.stack([points.sin(), points.cos()]), x.dense[0]
    placed, sums = PlacedRows.binned(rows, coefficients, GRID, 0.3, None)
    x.add_gram(gram, y)
    found = [x.matvec(coefficients), x.rmatvec(y), finish_gram(gram), sums, placed.indexed.kept]
    found += [placed.score_sums(tables), placed.indexed.knot_sums(0.2, 1.5)]
    found.append(x.powers(centre, centre.abs() + 1))
    for stride in (1, 4):
        moments = placed.moment_sums(tables, points[::stride], stride, centre, None)
        found += [*map(finish_gram, moments.grams), moments.by_node, moments.totals]
    return found


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    "kind",
    [
        {"dense": 1},
        {"dense": 10},
        {"dense": 35, "by_column": True, "weighted": True},
        {"dense": 23},
        {"coded": True},
        {"coded": True, "slopes": True, "weighted": True, "by_column": True},
    ],
)
def test_the_loops_equal_torch(kind, monkeypatch):
    rows = table(**kind)
    assert fused.loops_over(rows.batch.x)
    compiled = operations(rows)
    monkeypatch.setattr(fused, "FEWEST_ROWS", N + 1)
    for ours, plain in zip(compiled, operations(rows), strict=True):
        torch.testing.assert_close(ours, plain, rtol=1e-10, atol=1e-9)


def test_an_index_that_is_not_finite_stays_on_the_grid():
    rows = table()
    rows.batch.x.dense[:3, 0] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    placed, sums = PlacedRows.binned(rows, torch.ones(5, dtype=torch.float64), GRID, 0.0, None)
    assert float(sums[0].sum()) == pytest.approx(N)
    assert placed.indexed.knot_sums(0.0, 1.0)[0].sum() == N


def test_gradients_still_flow_through_a_large_design():
    x, coefficients = table().batch.x, torch.ones(5, dtype=torch.float64, requires_grad=True)
    x.matvec(coefficients).sum().backward()
    torch.testing.assert_close(coefficients.grad, x.dense.sum(0))


def test_no_bit_depends_on_the_threads(two_threads):
    rows = table(coded=True, weighted=True)
    with ThreadPoolExecutor(3) as pool:
        shared = [operations(rows), *pool.map(operations, [rows] * 3)]
    torch.set_num_threads(1)
    for found in shared:
        assert all(map(torch.equal, found, operations(rows)))


def _exit_with_check(x, y, expected):
    os._exit(int(not torch.equal(x.rmatvec(y), expected)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_runs_the_loops(two_threads):
    batch = table().batch
    given = batch.x, batch.y, batch.x.rmatvec(batch.y)
    child = multiprocessing.get_context("fork").Process(target=_exit_with_check, args=given)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_a_shared_product(two_threads):
    left, right = torch.rand(301, 300, dtype=torch.float64), torch.rand(300, 299).double()
    with threads.torch_on_one_thread():
        torch.testing.assert_close(threads.product(left, right), left @ right)


def test_work_ahead_comes_in_order_and_its_error_reaches_the_caller(two_threads):
    with threads.torch_on_one_thread():
        assert list(threads.ahead(lambda item: item * item, range(9))) == [k * k for k in range(9)]
        with pytest.raises(ZeroDivisionError):
            list(threads.ahead(lambda item: 1 / (item - 5), range(9)))


@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
def test_an_absorbed_fit_of_several_blocks_depends_on_no_thread(two_threads, monkeypatch):
    monkeypatch.setattr("torch_semiparam.core.rows.block_rows", lambda columns: 9000)
    data = panel(N // 10, 12, firms=700)

    def fitted():
        result = tsp.fit("count ~ a + b | g + f", data, normalize="a", progress=False)
        return [result.params["b"], result.hypothesis("b")["std_error"].item()]

    shared = fitted()
    assert fitted() == shared
    torch.set_num_threads(1)
    np.testing.assert_allclose(fitted(), shared, rtol=1e-9)
    monkeypatch.setattr(fused, "FEWEST_ROWS", 100 * N)
    np.testing.assert_allclose(fitted(), shared, rtol=1e-6)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_every_thread_of_a_shared_loop_works_as_its_caller_does(two_threads, mode):
    both, source = threading.Barrier(2, timeout=10), torch.ones(1, requires_grad=True)

    def work(part):
        both.wait()  # so that each thread takes one part
        parts[part].add_(source * torch.get_num_threads())

    with mode(), threads.torch_on_one_thread():
        parts, expected = [torch.zeros(1), torch.zeros(1)], torch.get_num_threads()
        threads.share(work, 2)
    assert [(part.item(), part.requires_grad) for part in parts] == [(expected, False)] * 2


def test_an_error_in_any_part_reaches_the_caller(two_threads):
    for failing in range(4):
        with pytest.raises(ZeroDivisionError):
            threads.share(lambda part, failing=failing: 1 / (part - failing), 4)


def test_torch_gets_its_threads_back_and_other_threads_keep_theirs(two_threads):
    with pytest.raises(KeyError), threads.torch_on_one_thread():
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(torch.get_num_threads).result() == 2
        assert torch.get_num_threads() == 1 or sys.platform != "linux"
        raise KeyError
    assert torch.get_num_threads() == 2


def test_a_loop_runs_with_nowhere_to_keep_its_cache():
    names = {}
    exec("def double(values):\n    values *= 2", names)  # numba finds no file, and so no cache
    values = torch.ones(2, dtype=torch.float64)
    loops.compiled("f8[::1]")(names["double"])(values.numpy())
    assert values.tolist() == [2, 2]


def large_fit(**options):
    data, config = tsp.simulate(2 * N), {"batch_size": N}
    return tsp.fit_arrays(data.iloc[:, 1:], data["y"], progress=False, config=config, **options)


def test_a_compiled_fit_equals_one_in_torch(monkeypatch):
    compiled = large_fit()
    monkeypatch.setattr(fused, "FEWEST_ROWS", 4 * N)
    plain = large_fit()
    np.testing.assert_allclose(compiled.params, plain.params, rtol=1e-8)
    np.testing.assert_allclose(compiled.std_errors, plain.std_errors, rtol=1e-6)


def test_a_compiled_fit_resumes_to_the_same_bits(two_threads, tmp_path):
    with pytest.warns(tsp.ConvergenceWarning):
        large_fit(checkpoint_dir=tmp_path, trainer={"max_steps": 2})
    resumed, whole = large_fit(checkpoint_dir=tmp_path), large_fit()
    assert resumed.params.equals(whole.params) and resumed.cov.equals(whole.cov)


def test_a_small_fit_does_not_load_the_compiler(monkeypatch):
    monkeypatch.setattr(fused, "_loops", pytest.fail)
    data = tsp.simulate(2500)
    assert tsp.fit_arrays(data.iloc[:, 1:], data["y"], progress=False).converged


@pytest.mark.parametrize("family", ["logit", "poisson", "ols"])
@pytest.mark.parametrize("full", [False, True])
def test_the_compiled_glm_equals_torch(family, full, monkeypatch):
    rows = table(coded=full, slopes=full, weighted=full)
    x, noise = rows.batch.x, rows.batch.y
    y = (x.dense[:, 0] + noise).sigmoid()
    rows = MemoryRows(replace(rows.batch, y=y if full else y.round()))
    usable = (lambda block: block.x.dense[:, 1] < 3) if full else None
    fits = [fit_parametric(rows, family, x.dense[0], tolerance=1e-3, usable=usable)]
    monkeypatch.setattr(fused, "FEWEST_ROWS", N + 1)
    fits.append(fit_parametric(rows, family, x.dense[0], tolerance=1e-3, usable=usable))
    ours, plain = ([f.coefficients, f.hessian.matrix(), f.loss, f.dispersion] for f in fits)
    torch.testing.assert_close(ours, plain, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("ending", ["nbc", "nbi"])
def test_a_damaged_cache_is_written_again(ending, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def double(values):
        values *= 2

    values = np.ones(2)
    loops.compiled("f8[::1]")(double)(values)
    (damaged,) = tmp_path.rglob(f"*.{ending}")
    damaged.write_bytes(b"")
    loops.compiled("f8[::1]")(double)(values)
    assert values.tolist() == [4, 4] and damaged.stat().st_size


def test_a_first_fit_does_not_wait_for_the_compiler_and_leaves_nothing_running(tmp_path):
    code = (
        "from tests.core.test_fused import fused, large_fit, loops\n"
        "print(large_fit().params.iloc[1], loops.matvec.build.cache_info().misses)\n"
        "print(fused.compiler._start().pid)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    coefficient, compiled, child = printed.split()
    assert float(coefficient) == pytest.approx(large_fit().params.iloc[1], rel=1e-8)
    assert compiled == "0"
    with pytest.raises(ProcessLookupError):
        os.kill(int(child), 0)
