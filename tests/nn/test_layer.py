import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchnlk as nlk
from tests.oracles import BOUNDARIES, pairwise_sum
from torchnlk.operator.applying import convolution, depthwise, on_grid

DOUBLE = {"dtype": torch.float64}


def check_against_pairs(layer, u, dx):
    def kernel(r):
        return layer.kernel(r).detach().numpy()

    expected = pairwise_sum(kernel, u.numpy(), dx, layer.horizon, layer.boundary, layer.groups)
    assert_close(layer(u, dx), torch.from_numpy(expected), rtol=0, atol=1e-11)


@pytest.mark.parametrize("path", ["by_fft", "by_matrices", "direct", "chosen"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("grid", "dx"), [((31,), (0.1,)), ((12, 9), (0.1, 0.15)), ((8, 7, 9), (0.1, 0.2, 0.1))]
)
@pytest.mark.parametrize("channels", [(1, 1, 1), (4, 6, 2), (3, 3, 3), (2, 1, 1)])
def test_every_path_matches_the_pairwise_sum(monkeypatch, path, boundary, grid, dx, channels):
    if path != "chosen" and (path != "direct" or len(grid) == 1):
        monkeypatch.setattr(depthwise, "suits", lambda *_: False)
        monkeypatch.setattr(on_grid, "choose_path", lambda *_: getattr(convolution, path))
    options = {"ndim": len(grid), "boundary": boundary, "groups": channels[2], "num_basis": 5}
    # The horizon sits exactly on a grid point.
    layer = nlk.NonlocalLayer(*channels[:2], horizon=0.3, quadrature="riemann", **options, **DOUBLE)
    check_against_pairs(layer, torch.randn(2, channels[0], *grid, **DOUBLE), dx)


@given(
    grid=st.lists(st.integers(1, 7), min_size=1, max_size=2),
    horizon=st.floats(0.11, 1.2),
    degree=st.integers(0, 3),
    basis=st.sampled_from(["bspline", "bernstein", "cosine"]),
    boundary=st.sampled_from(BOUNDARIES[:3]),
)
def test_horizon_may_be_wider_than_the_grid(grid, horizon, degree, basis, boundary):
    options = {"degree": degree, "basis": basis, "boundary": boundary, "ndim": len(grid)}
    layer = nlk.NonlocalLayer(horizon=horizon, quadrature="riemann", **options, **DOUBLE)
    check_against_pairs(layer, torch.randn(1, 1, *grid, **DOUBLE), (0.1,) * len(grid))


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_spike_crosses_the_edge_only_when_periodic(boundary):
    layer = nlk.NonlocalLayer(horizon=0.5, boundary=boundary, **DOUBLE)
    u = torch.zeros(1, 1, 40, **DOUBLE)
    u[..., 0] = 1
    far_edge = layer(u, 0.1)[..., -8:].abs().max()
    assert (far_edge > 1e-3) if boundary == "periodic" else (far_edge < 1e-14)


@pytest.mark.parametrize("boundary", BOUNDARIES[1:])
def test_constants_map_to_zero(boundary):
    layer = nlk.NonlocalLayer(2, 3, horizon=0.25, ndim=2, boundary=boundary, **DOUBLE)
    assert layer(torch.ones(1, 2, 13, 14, **DOUBLE), 0.1).abs().max() < 1e-13


@pytest.mark.parametrize("boundary", BOUNDARIES[:3])
def test_the_operator_is_self_adjoint(boundary):
    layer = nlk.NonlocalLayer(horizon=0.35, ndim=2, boundary=boundary, **DOUBLE)
    u, v = torch.randn(2, 1, 1, 9, 10, **DOUBLE)
    assert_close((layer(u, 0.1) * v).sum(), (u * layer(v, 0.1)).sum())


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("grid", "groups"), [((9,), 1), ((8,), 4), ((6, 5), 2)])
@pytest.mark.parametrize("path", ["by_fft", "by_matrices"])
def test_first_and_second_derivatives(monkeypatch, path, boundary, grid, groups):
    monkeypatch.setattr(on_grid, "choose_path", lambda *_: getattr(convolution, path))
    options = {"ndim": len(grid), "boundary": boundary, "groups": groups, "quadrature": "riemann"}
    layer = nlk.NonlocalLayer(4, 4, horizon=0.2, num_basis=3, **options, **DOUBLE)

    def function(u, weight):
        return torch.func.functional_call(layer, {"weight": weight}, (u, 0.1))

    inputs = torch.randn(2, 4, *grid, **DOUBLE, requires_grad=True), layer.weight
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def test_kernel_has_the_documented_shape_and_ends_at_the_horizon():
    layer = nlk.NonlocalLayer(4, 6, horizon=0.3, groups=2)
    assert layer.kernel(np.zeros((5, 7))).shape == (6, 2, 5, 7)
    layer.set_kernel(lambda r: 1 + r)
    assert_close(layer.kernel(torch.tensor([0, 0.3, 0.3001]))[0, 0], torch.tensor([1, 1.3, 0]))


def test_kernel_is_differentiable_in_r():
    layer = nlk.NonlocalLayer(horizon=1.0, **DOUBLE)
    layer.set_kernel(lambda r: r**2)
    r = torch.linspace(0, 1, 7, **DOUBLE, requires_grad=True)
    assert_close(torch.autograd.grad(layer.kernel(r).sum(), r)[0], 2 * r)


@pytest.mark.parametrize("horizon", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(("ndim", "channels"), [(1, 1), (2, 16), (3, 2)])
def test_initial_output_is_on_the_scale_of_the_input(horizon, ndim, channels):
    layer = nlk.NonlocalLayer(channels, channels, horizon=horizon, ndim=ndim)
    assert 0.3 < layer(torch.randn(2, channels, *[12] * ndim), horizon / 3).std() < 3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(dtype):
    layer, u = nlk.NonlocalLayer(2, 2, horizon=0.5), torch.randn(3, 2, 37)
    expected = layer(u, 0.1)
    with torch.autocast("cpu", dtype=dtype):
        assert_close(layer(u, 0.1), expected)
    out = layer.to(dtype)(u.to(dtype), 0.1)
    assert out.dtype == dtype
    assert_close(out.float(), expected, rtol=0, atol=0.05)


def test_nothing_stale_survives_inference_mode_a_cast_or_a_step():
    layer = nlk.NonlocalLayer(horizon=0.47, quadrature="riemann")
    u = torch.randn(1, 1, 20)
    with torch.inference_mode():
        layer(u, 0.1)
    layer(u, 0.1).square().sum().backward()
    torch.optim.SGD(layer.parameters(), lr=1).step()
    check_against_pairs(layer.double(), u.double(), (0.1,))


def test_copies_and_saved_states_compute_the_same(tmp_path):
    layer, u = nlk.NonlocalLayer(2, 3, horizon=np.float32(0.5)), torch.randn(4, 2, 30)
    layer.calibrate(u, 0.1)
    torch.save({"config": layer.config(), "state": layer.state_dict()}, tmp_path / "layer.pt")
    saved = torch.load(tmp_path / "layer.pt", weights_only=True)
    fresh = nlk.NonlocalLayer(**saved["config"])
    fresh.load_state_dict(saved["state"])
    for other in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(other(u, 0.05), layer(u, 0.05))
        assert_close(other.rkhs_penalty(), layer.rkhs_penalty())


@pytest.mark.parametrize("boundary", ["free", "valid"])
def test_compile_gives_one_graph_at_any_resolution(boundary):
    layer = nlk.NonlocalLayer(2, 2, horizon=0.3, boundary=boundary)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    for size, dx in [(20, 0.1), (41, 0.05)]:
        u = torch.randn(3, 2, size)
        assert_close(compiled(u, dx), layer(u, dx))


def test_export_and_vmap():
    layer, u = nlk.NonlocalLayer(4, 2, horizon=0.83), torch.randn(4, 3, 4, 20)
    program = torch.export.export(layer, (u[0], 0.1))
    expected = torch.stack([layer(batch, 0.1) for batch in u])
    assert_close(program.module()(u[1], 0.1), expected[1])
    assert_close(torch.vmap(lambda batch: layer(batch, 0.1))(u), expected)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_meta_device_runs_every_path(boundary):
    layer = nlk.NonlocalLayer(2, 4, horizon=0.2, ndim=2, boundary=boundary, device="meta")
    out = layer(torch.empty(3, 2, 16, 16, device="meta"), 0.1)
    (out.sum() + layer.kernel(torch.empty(5, device="meta")).sum()).backward()
    assert out.shape[:2] == (3, 4)
    assert layer.weight.grad.is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_cuda_agrees_with_the_cpu(boundary):
    layer = nlk.NonlocalLayer(2, 2, horizon=0.4, boundary=boundary, **DOUBLE)
    u, moved = torch.randn(4, 2, 50, **DOUBLE), copy.deepcopy(layer).cuda()
    layer.calibrate(u, 0.1)
    moved.calibrate(u.cuda(), 0.1)
    assert_close(moved(u.cuda(), 0.1).cpu(), layer(u, 0.1))


def test_a_state_brings_its_knots_and_warns_of_another_basis():
    graded, plain = (nlk.NonlocalLayer(horizon=1.0, grading=g) for g in (1.3, 1.0))
    plain.load_state_dict(graded.state_dict())
    assert_close(plain.kernel([0.2, 0.7]), graded.kernel([0.2, 0.7]))
    with pytest.warns(nlk.KernelWarning, match="kernel differs"):
        nlk.NonlocalLayer(horizon=2.0).load_state_dict(graded.state_dict())


def test_a_bound_operator_serves_its_own_grid_only():
    layer, u = nlk.NonlocalLayer(horizon=0.5), torch.randn(2, 1, 40)
    assert_close(layer.bind((40,), 0.1)(u), layer(u, 0.1))
    with pytest.raises(ValueError, match="bind again"):
        layer.bind((20,), 0.1)(u)


def test_an_empty_batch_gives_an_empty_output():
    assert nlk.NonlocalLayer(1, 2, horizon=0.3)(torch.zeros(0, 1, 9), 0.1).shape == (0, 2, 9)


def test_an_empty_riemann_sum_warns():
    with pytest.warns(nlk.KernelWarning, match="under one cell"):
        nlk.NonlocalLayer(horizon=0.05, quadrature="riemann")(torch.randn(1, 1, 9), 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon=0"),
        ({"horizon": float("nan")}, "horizon=nan"),
        ({"degree": 4}, "from 0 to 3"),
        ({"num_basis": 2}, "at least 3"),
        ({"num_basis": 10**7}, "limit of 4,096"),
        (
            {"num_basis": 4096} | dict.fromkeys(["in_channels", "out_channels", "groups"], 512),
            "eigenv",
        ),
        ({"boundary": "reflect"}, "'periodic'"),
        ({"in_channels": 3, "groups": 2}, "common divisor"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        nlk.NonlocalLayer(**{"horizon": 1.0} | options)


@pytest.mark.parametrize(
    ("u", "dx", "message"),
    [
        (torch.zeros(4, 50), 0.1, "takes .batch, 1"),
        (torch.zeros(1, 1, 50), -0.1, "dx=-0.1"),
        (torch.zeros(1, 1, 50), (0.1, 0.1), "one per axis"),
        (torch.zeros(1, 1, 15), 0.1, "no interior points"),
        (torch.zeros(1, 1, 50), 1e-9, "stencil points exceed"),
        (torch.zeros(1, 1, 50, dtype=torch.complex64), 0.1, "real tensor"),
    ],
)
def test_bad_inputs_are_named(u, dx, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nlk.NonlocalLayer(horizon=1.0, boundary="valid")(u, dx)
