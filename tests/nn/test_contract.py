"""One contract for every term on every geometry: it is the dense sum, and so are its gradients."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchnlk as nlk
from tests.nn.dense import cubic, dense_on_grid, dense_sum, lattice
from tests.oracles import BOUNDARIES, distance
from torchnlk.kernel.terms import TERMS
from torchnlk.operator.applying import cloud_matrices, on_cloud

ALL = (*(name for name in TERMS if name != "state"), cubic)  # that one stands alone
GRIDS = {1: ((13,), (0.1,)), 2: ((10, 9), (0.1, 0.15)), 3: ((9, 7, 7), (0.1, 0.15, 0.2))}
CLOUDS = ["open", "slanted", "species"]


def named(value):
    return "+".join(getattr(t, "__name__", t) for t in value) if isinstance(value, tuple) else None


def build(terms, ndim, groups=1, channels=None, **options):
    inputs, outputs = channels or (ndim * groups,) * 2
    options = {"horizon": 0.2 if ndim < 3 else 0.23, "num_basis": 4, "ndim": ndim} | options
    layer = nlk.NonlocalLayer(inputs, outputs, groups=groups, terms=terms, **options).double()
    torch.nn.init.normal_(layer.weight)
    return layer


def case(terms, where, ndim, **options):
    """A layer, u, the layer's second argument, and a function for the dense sum."""
    left_out = ["shear"] * (ndim == 1) + ["mean_field"] * (where in CLOUDS)
    terms = [term for term in terms if term not in left_out] or ["difference"]
    if where in BOUNDARIES:
        shape, dx = GRIDS[ndim]
        layer = build(terms, ndim, boundary=where, **options)
        if ndim == 3 and where != "valid":
            shape = (5, 5, 5)
        u = torch.randn(2, layer.in_channels, *shape, dtype=torch.float64)
        return layer, u, dx, lambda: dense_on_grid(layer, u.numpy(), dx)
    rng = np.random.default_rng(0)
    # The cell is thinner than the horizon, so a point meets its own images.
    cell = np.diag([0.17, 0.5, 0.4][:ndim]) + np.tri(ndim, k=-1) * 0.1
    points, volumes = rng.random((24, ndim)) @ cell, rng.uniform(0.01, 0.03, 24)
    cell = cell if where == "slanted" else None
    species = rng.choice(["Cl", "K", "Na"], 24) if where == "species" else None
    cloud = nlk.PointCloud(points, volumes=volumes, cell=cell, species=species)
    layer = build(terms, ndim, species=species, **options)
    u = torch.randn(2, layer.in_channels, 24, dtype=torch.float64)
    return layer, u, cloud, lambda: dense_sum(layer, u.numpy(), points, volumes, cell, species)


def check(layer, u, dx, dense):
    expected = torch.from_numpy(dense())
    assert_close(layer(u, dx), expected, rtol=0, atol=1e-10)
    with torch.no_grad():
        bound = layer.bind(u.shape[2:], dx)
    for _ in range(2):
        assert_close(bound(u), expected, rtol=0, atol=1e-10)
    single = layer.operator(dx).bind(u.shape[2:], torch.float32)
    assert distance(single(u.float()), expected) < 1e-5


@pytest.mark.parametrize("where", BOUNDARIES + CLOUDS)
@pytest.mark.parametrize(
    ("terms", "ndim"), [*(((term,), 2) for term in ALL), (ALL, 1), (ALL, 2), (ALL, 3)], ids=named
)
def test_the_layer_is_the_dense_sum(terms, where, ndim):
    check(*case(terms, where, ndim))


@pytest.mark.parametrize("where", ["free", "periodic", "species"])
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        (ALL, {"groups": 2}),
        (("difference", "drift", "convolution"), {"channels": (8, 6), "groups": 2}),
        (("convolution", "drift"), {"channels": (3, 3), "groups": 3}),
        (("convolution", "drift"), {"channels": (1, 1), "basis": "cosine"}),
        (("drift", "difference"), {"channels": (2, 3), "stacked": True}),
    ],
    ids=named,
)
def test_channels_and_groups(terms, where, options):
    check(*case(terms, where, 2, **options))


@pytest.mark.parametrize("where", BOUNDARIES + CLOUDS)
@pytest.mark.parametrize("depthwise", [False, True])
def test_first_and_second_derivatives(where, depthwise):
    options = {"channels": (2, 2), "groups": 2} if depthwise else {}
    layer, u, dx, _ = case(("difference", "drift") if depthwise else ALL, where, 2, **options)

    def function(u, weight):
        return torch.func.functional_call(layer, {"weight": weight}, (u, dx))

    inputs = u.requires_grad_(), layer.weight
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@given(
    terms=st.lists(st.sampled_from([t for t in ALL if t != "mean_field"]), min_size=1, unique=True),
    shape=st.tuples(st.integers(2, 6), st.integers(1, 6)),
    horizon=st.sampled_from([0.1, 0.15, 0.33, 0.8]),
    periodic=st.booleans(),
)
def test_a_cloud_that_is_the_grid_gives_the_same(terms, shape, horizon, periodic):
    dx, boundary = (0.1, 0.15), "periodic" if periodic else "free"
    layer = build(terms, 2, horizon=horizon, boundary=boundary)
    cell = np.multiply(shape, dx) if periodic else None
    cloud = nlk.PointCloud(lattice(shape, dx), volumes=0.015, cell=cell)
    u = torch.randn(2, 2, *shape, dtype=torch.float64)
    assert_close(layer(u.flatten(2), cloud), layer(u, dx).flatten(2), rtol=0, atol=1e-10)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_interpolated_linear_terms_are_their_stencil(boundary, ndim):
    terms = [t for t in ALL[:-1] if TERMS[t].linear and (t, ndim) != ("shear", 1)]
    layer = build(terms, ndim, 2, boundary=boundary, quadrature="interpolated", horizon=0.15)
    u, (m, *_) = torch.randn(1, 2 * ndim, *[9] * ndim, dtype=torch.float64), layer.reach(0.1)
    convolve = getattr(torch.nn.functional, f"conv{ndim}d")
    mode = "circular" if boundary == "periodic" else "constant"
    pad = [m * (boundary != "valid")] * 2 * ndim
    if boundary == "free":  # a constant field then feels only the term that has no differences
        layer.set_kernel(lambda r: 0 * r, "convolution")
        assert layer(torch.ones_like(u), 0.1).abs().max() < 1e-12
        u = torch.nn.functional.pad(u, [m] * 2 * ndim)
    expected = convolve(torch.nn.functional.pad(u, pad, mode), layer.stencil(0.1), groups=2)
    inner = (..., *[slice(m, -m) if boundary == "free" else slice(None)] * ndim)
    assert_close(layer(u, 0.1)[inner], expected[inner], rtol=0, atol=1e-10)


def test_a_function_that_is_the_difference_gives_the_same_when_interpolated():
    options = {"quadrature": "interpolated", "channels": (1, 1)}
    named_term, function = (
        build(["difference"], 2, **options),
        build([lambda a, b, _: b - a], 2, **options),
    )
    function.weight, u = named_term.weight, torch.randn(2, 1, 9, 8, dtype=torch.float64)
    assert_close(function(u, 0.1), named_term(u, 0.1), rtol=0, atol=1e-10)


def test_a_cloud_in_many_patches_and_past_the_limit_of_one_matrix(monkeypatch):
    monkeypatch.setattr("torchnlk.geometry.cloud._BLOCK", 50)
    monkeypatch.setattr(on_cloud, "_CACHE", 200)
    layer, u, cloud, dense = case(ALL, "slanted", 2)
    check(layer, u, cloud, dense)
    assert torch.autograd.gradcheck(
        lambda v: layer(v, cloud), u.clone().requires_grad_(), fast_mode=True
    )
    for module in (on_cloud, cloud_matrices):
        monkeypatch.setattr(module, "MAX_CLOUD_ENTRIES", 100)
    with torch.no_grad():
        assert_close(layer.bind(cloud)(u), layer(u, cloud))
    with pytest.raises(ValueError, match="pairs exceed"):
        layer(u, copy.deepcopy(cloud))


@pytest.mark.parametrize("where", ["valid", "species"])
def test_copies_states_and_transforms(where):
    layer, u, dx, _ = case(ALL, where, 2)
    with torch.inference_mode():
        expected = layer(u, dx)
    rebuilt = nlk.NonlocalLayer(**layer.config() | {"terms": [*layer.terms[:-1], cubic]}).double()
    rebuilt.load_state_dict(dict(layer.state_dict()))
    for other in (rebuilt, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(other(u, dx), expected)
    assert_close(torch.vmap(lambda v: layer(v[None], dx)[0])(u), expected)
    assert layer(u[:0], dx).shape == (0, *expected.shape[1:])
    out = layer.to("meta")(u.to("meta"), dx)
    out.sum().backward()
    assert out.shape == expected.shape


@pytest.mark.parametrize(
    ("terms", "where"), [(("drift", "mean_field"), "valid"), (ALL, "open")], ids=named
)
def test_compile(terms, where):
    torch.compiler.reset()
    layer, u, dx, _ = case(terms, where, 2)
    compiled = torch.compile(layer, backend="eager", fullgraph=where == "valid")
    assert_close(compiled(u, dx), layer(u, dx))


def test_each_kernel_is_set_and_read_by_its_term_and_species():
    layer = build(["bond", "drift", "shear"], 2, species=[17, 11, 17])
    r, before = torch.linspace(0, 0.2, 5).double() * 0.99, layer.kernel([0.1], "shear", (11, 17))
    layer.set_kernel(lambda r: 1 + r, "bond", (17, 11))
    assert_close(layer.kernel(r, "bond", (11, 17)), 1 + r[None, None])
    assert_close(layer.kernel([0.1], "shear", (11, 17)), before)
    assert layer.kernel(r, "drift", (11, 11)).shape == (2, 2, 2, 5)


def test_a_state_of_other_terms_warns():
    with pytest.warns(nlk.KernelWarning, match="kernel differs"):
        build(["bond", "shear"], 2).load_state_dict(build(["shear", "bond"], 2).state_dict())


@pytest.mark.parametrize(
    ("options", "dx", "message"),
    [
        ({"terms": ["mean_field"]}, "cloud", "needs a grid"),
        ({"terms": [lambda a, b, xi: a[0]]}, "cloud", "returned shape"),
        ({"species": [1, 2]}, "cloud", "this cloud has none"),
        ({"species": [1, 2]}, 0.1, "a grid has none"),
        ({"horizon": 0.01}, "cloud", "joins no pairs"),
        ({"ndim": 2}, "cloud", "ndim=1"),
        ({}, "shorter", "the cloud has 7 points"),
    ],
)
def test_a_wrong_geometry_is_named(options, dx, message):
    clouds = {"cloud": nlk.PointCloud(np.arange(8) / 10), "shorter": nlk.PointCloud(np.arange(7))}
    with pytest.raises(ValueError, match=message):
        nlk.NonlocalLayer(**{"horizon": 0.3} | options)(torch.ones(1, 1, 8), clouds.get(dx, dx))


@pytest.mark.parametrize("where", BOUNDARIES + CLOUDS)
@pytest.mark.parametrize(("terms", "groups"), [(ALL, 2), (("difference", "drift"), 2)], ids=named)
def test_calibration_keeps_the_output_and_diagonalizes_the_loss(terms, groups, where):
    layer, u, dx, _ = case(terms, where, 2, groups=groups, num_basis=3)
    u = torch.randn(6, *u.shape[1:], dtype=torch.float64)
    before = layer(u, dx)
    layer.calibrate(u.split(4), dx)
    assert distance(layer(u, dx), before) < 1e-5
    # Along an eigenvector, the loss is λ times the L²(ρ) norm, and the RKHS norm is 1 / λ times it.
    torch.nn.init.zeros_(layer.weight).data[-1, 0, 1] = 1
    volumes = np.prod(dx) if where in BOUNDARIES else torch.tensor(dx.volumes)
    loss = (layer(u, dx).square() * volumes).sum() / len(u)
    assert_close(loss * layer.rkhs_penalty(), layer.L2_penalty() ** 2, rtol=1e-7, atol=0)
