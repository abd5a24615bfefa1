import copy
import functools
import io

import pytest
import torch

import torch_semiparam as tsp

KINDS = ["kmbgd", "logit", "probit", "learned"]
SIZES = [2, 37, 70_000]
DTYPES = [torch.float32, torch.float64]


def covariates(n):
    generator = torch.Generator().manual_seed(n)
    x = torch.randn(n, 3, generator=generator, dtype=torch.float64)
    return x * torch.tensor([1.0, 100.0, 0.01]) + torch.tensor([2.0, 300.0, 0.0])


@functools.cache
def fitted(kind):
    torch.manual_seed(0)
    x = covariates(5000)
    y = (x @ x.new_tensor([1, -0.005, 100]) > torch.randn(5000).exp()).double()
    if kind != "learned":
        return tsp.fit_arrays(x, y, method=kind, progress=False).module
    head = tsp.MonotoneIndex(3, learned_features=True, dtype=torch.float64)
    optimizer = tsp.KMBGD(head)
    for rows in torch.arange(5000).split(250):
        head.loss(x[rows], y[rows])
        optimizer.step()
    return head.eval()


def moved(kind, device, dtype):
    return copy.deepcopy(fitted(kind)).to(device, dtype)


def assert_predicts_alike(predict, kind, device, dtype, sizes=SIZES):
    for x in map(covariates, sizes):
        predicted, expected = predict(x.to(device, dtype)), fitted(kind)(x)
        assert predicted.dtype == dtype
        torch.testing.assert_close(predicted.cpu().double(), expected, atol=1e-5, rtol=0)
    assert expected.std() > 0.1


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
def test_copy_cast_and_state_dict(kind, device, dtype):
    assert_predicts_alike(moved(kind, device, dtype), kind, device, dtype)
    torch.save(fitted(kind).state_dict(), file := io.BytesIO())
    fresh = tsp.MonotoneIndex(3, learned_features=kind == "learned", device=device, dtype=dtype)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_predicts_alike(fresh.eval(), kind, device, dtype)


# Inductor compiles C++ for seconds, so it gets the one graph that holds every operation.
@pytest.mark.parametrize(
    ("kind", "dtype", "backend"),
    [
        ("learned", torch.float32, "inductor"),
        ("kmbgd", torch.float64, "aot_eager"),
        ("probit", torch.float32, "aot_eager"),
    ],
)
def test_compile(kind, device, dtype, backend):
    torch.compiler.reset()
    head = moved(kind, device, dtype)
    compiled = torch.compile(head, fullgraph=True, dynamic=True, backend=backend)
    x = covariates(50).to(device, dtype)
    with torch.no_grad():
        compiled(x)
        with torch.compiler.set_stance("fail_on_recompile"):
            assert_predicts_alike(compiled, kind, device, dtype, SIZES[:2])
        if backend != "inductor":
            assert_predicts_alike(compiled, kind, device, dtype)
    if backend != "inductor":
        x.requires_grad_()
        torch.testing.assert_close(*(torch.autograd.grad(f(x).sum(), x) for f in (compiled, head)))


def test_loss_stays_out_of_a_compiled_step(device):
    torch.compiler.reset()
    head, graphs = tsp.MonotoneIndex(3, learned_features=True, device=device), []

    def step(x, y):
        return head.loss(x.tanh(), y)

    compiled = torch.compile(step, backend=lambda graph, _: graphs.append(graph) or graph)
    for _ in range(3):
        batch = torch.randn(200, 3, device=device), torch.rand(200, device=device)
        torch.testing.assert_close(compiled(*batch), step(*batch))
    assert len(graphs) == 1


def exported(kind, device, dtype):
    example, rows = covariates(5).to(device, dtype), {0: torch.export.Dim("rows")}
    return torch.export.export(moved(kind, device, dtype), (example,), dynamic_shapes=[rows])


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("kmbgd", torch.float64),
        ("probit", torch.float64),
        *((k, torch.float32) for k in ("kmbgd", "logit", "learned")),
    ],
)
def test_export_and_onnx(kind, device, dtype):
    program = exported(kind, device, dtype)
    assert_predicts_alike(program.module(), kind, device, dtype, [1, *SIZES])

    runtime = pytest.importorskip("onnxruntime")
    model = torch.onnx.export(program, verbose=False).model_proto.SerializeToString()
    session = runtime.InferenceSession(model, providers=["CPUExecutionProvider"])

    def predict(x):
        return torch.from_numpy(session.run(None, {"x": x.cpu().numpy()})[0])

    assert_predicts_alike(predict, kind, device, dtype, [1, *SIZES])


def test_fit_to_float32_gives_float32(device):
    torch.manual_seed(0)
    x = torch.randn(2000, 2, device=device)
    result = tsp.fit_arrays(x, x.sum(1) > torch.randn(2000, device=device), progress=False)
    assert result.module(x).dtype == torch.float32
