"""The layer under PyTorch's compilers, transforms and reduced precisions."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchnlk as nlk
from tests.oracles import BOUNDARIES, distance

aten = torch.ops.aten


class RoundLikeTF32(TorchDispatchMode):
    """Keeps ten bits of the float32 operands of some operations, as an NVIDIA GPU does."""

    def __init__(self, *operations):
        super().__init__()
        self.operations = operations

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket in self.operations:
            args = [self.rounded(a) if getattr(a, "dtype", 0) == torch.float32 else a for a in args]
        return function(*args, **kwargs or {})

    @staticmethod
    def rounded(x):
        return ((x.contiguous().view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


def smooth_case(grid, boundary):
    layer = nlk.NonlocalLayer(2, 2, horizon=3, ndim=len(grid), boundary=boundary)
    wave = torch.sin(2 * math.pi * torch.arange(grid[-1]) / grid[-1])
    u = torch.stack([wave, wave.roll(7)]).view(1, 2, *[1] * (len(grid) - 1), -1).expand(1, 2, *grid)
    return layer, u, copy.deepcopy(layer).double()(u.double(), 1.0)


@pytest.mark.parametrize("boundary", ["periodic", "valid"])
@pytest.mark.parametrize("grid", [(256,), (1024,), (8, 64)])
def test_rounded_convolutions_leave_a_smooth_field_accurate(grid, boundary):
    layer, u, expected = smooth_case(grid, boundary)
    with RoundLikeTF32(aten.convolution):
        assert distance(layer(u, 1.0), expected) < 2e-3


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("grid", [(1024,), (8, 64), (8, 128)])
def test_rounded_products_leave_a_smooth_field_accurate(grid, boundary):
    layer, u, expected = smooth_case(grid, boundary)
    torch.set_float32_matmul_precision("high")
    try:
        with RoundLikeTF32(aten.mm, aten.bmm, aten.addmm, aten.convolution):
            outputs = layer(u, 1.0), layer.bind(grid, 1.0)(u)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert all(out.dtype == u.dtype and distance(out, expected) < 1e-5 for out in outputs)


@pytest.mark.parametrize(
    ("grid", "groups", "boundary"),
    [((20,), 2, "zeros"), ((9, 8), 1, "free")],
)
def test_export_with_a_dynamic_batch(grid, groups, boundary):
    layer = nlk.NonlocalLayer(4, 2, horizon=0.2, ndim=len(grid), groups=groups, boundary=boundary)
    shapes = ({0: torch.export.Dim("batch")}, None)
    program = torch.export.export(layer, (torch.randn(3, 4, *grid), 0.1), dynamic_shapes=shapes)
    for batch in (1, 5):
        u = torch.randn(batch, 4, *grid)
        assert_close(program.module()(u, 0.1), layer(u, 0.1))


def test_a_network_exports_with_a_dynamic_batch():
    model = nlk.NonlocalOperator(1, 1, horizon=0.3, ndim=2, hidden_channels=4, n_layers=1)
    shapes, u = ({0: torch.export.Dim("batch")}, None), torch.randn(5, 1, 8, 8)
    program = torch.export.export(model, (u[:3], 0.1), dynamic_shapes=shapes)
    assert_close(program.module()(u, 0.1), model(u, 0.1))


def test_the_table_goes_to_the_device_once():
    copies = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function is aten._to_copy.default and args[0].is_cpu:
                copies.append(args[0].shape)
            return function(*args, **kwargs or {})

    layer = nlk.NonlocalLayer(horizon=0.4321, device="meta")
    u = torch.empty(1, 1, 30, device="meta")
    layer(u, 0.1)
    with Watch():
        layer(u, 0.1)
    assert not copies


def test_a_table_first_built_inside_a_transform_serves_afterwards():
    layer, u = nlk.NonlocalLayer(horizon=0.4123), torch.randn(2, 1, 1, 30)
    inside = torch.vmap(torch.func.grad(lambda v: layer(v, 0.1).square().sum()))(u)
    v = u[0].requires_grad_()
    assert_close(torch.autograd.grad(layer(v, 0.1).square().sum(), v)[0], inside[0])
    compiled = torch.compile(layer, backend="eager", fullgraph=True)
    assert_close(compiled(v, 0.1), layer(v, 0.1))


class Stack(nn.Module):
    def __init__(self, **second):
        super().__init__()
        self.first = nlk.NonlocalLayer(horizon=0.5, num_basis=4, dtype=torch.float64)
        self.second = nlk.NonlocalLayer(**self.first.config() | second, dtype=torch.float64)
        self.second.weight = self.first.weight

    def forward(self, u, dx):
        return self.second(self.first(u, dx).tanh(), dx)


def test_tied_layers_keep_their_output_and_share_the_norm_of_both_inputs():
    model, u = copy.deepcopy(Stack()), torch.randn(4, 1, 40, dtype=torch.float64)
    before, alone = model(u, 0.1), copy.deepcopy(model.first)
    alone.calibrate([u, alone(u, 0.1).tanh()], 0.1)
    nlk.calibrate(model, u, 0.1)
    assert_close(model(u, 0.1), before)
    assert_close(model.second.rkhs_penalty(), alone.rkhs_penalty())
    model.second.calibrate(u, 0.1)
    assert_close(model(u, 0.1), before)


def test_a_weight_that_cannot_change_its_meaning_is_refused():
    u = torch.randn(4, 1, 40)
    with pytest.raises(ValueError, match="Untie"):
        nlk.calibrate(Stack(horizon=0.9), u, 0.1)
    layer = nn.utils.parametrizations.weight_norm(nlk.NonlocalLayer(horizon=0.5))
    with pytest.raises(ValueError, match="Calibrate first"):
        layer.calibrate(u, 0.1)


def test_a_compiled_model_that_has_run_is_calibrated_on_neuraloperators_batches():
    model, u = Stack(), torch.randn(4, 1, 40, dtype=torch.float64)
    plain, compiled = copy.deepcopy(model), torch.compile(model, backend="eager", fullgraph=True)
    compiled(u, 0.1)
    nlk.calibrate(compiled, [{"x": u, "y": u}], 0.1)
    nlk.calibrate(plain, u, 0.1)
    assert_close(nlk.rkhs_penalty(compiled), nlk.rkhs_penalty(plain))
    assert_close(compiled(u, 0.1), plain(u, 0.1))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_jit_trace_is_not_confused_by_the_cached_table():
    layer, u = nlk.NonlocalLayer(horizon=0.4567).requires_grad_(False), torch.randn(2, 1, 30)
    assert_close(torch.jit.trace(lambda v: layer(v, 0.1), u)(2 * u), layer(2 * u, 0.1))
