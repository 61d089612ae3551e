import contextlib
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnlk as nlk
from torchnlk.operator.solving import equilibrium, inversion

DX = 0.25


@pytest.fixture(params=["band", "iteration"])
def method(request, monkeypatch):
    """Small problems take the band. At an infinite price, nothing does."""
    if request.param == "iteration":
        monkeypatch.setattr(inversion.Stiffness, "price_of_band", lambda _: math.inf)
    return request.param


def layer_of(terms, ndim=1, boundary="zeros", channels=None, **options):
    channels = channels or (ndim if "bond" in terms or "state" in terms else 1)
    options = {"horizon": 0.6, "num_basis": 3, "dtype": torch.float64, **options}
    layer = nlk.NonlocalLayer(
        channels, channels, ndim=ndim, boundary=boundary, terms=terms, **options
    )
    sizes = {"drift": 0.2, "convolution": -0.3, "shear": 0.1}
    for term in layer.terms:
        solid = {"poisson": 0.2} if term == "state" else {}
        layer.set_kernel(lambda r, term=term: sizes.get(term, 1) * (2 - r), term, **solid)
    return layer


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def cloud_of(shape, periodic=False):
    generator = np.random.default_rng(1)
    points = DX * (np.argwhere(np.ones(shape)) + 0.3 * generator.random((math.prod(shape), 1)))
    volumes = DX ** len(shape) * generator.uniform(0.5, 1.5, len(points))
    return nlk.PointCloud(points, volumes=volumes, cell=DX * np.array(shape) if periodic else None)


def dense(apply, shape):
    """The matrix of a function of fields, with rows of 0 where "valid" has none."""
    images = apply(torch.eye(math.prod(shape)).double().view(-1, *shape)).detach()
    return inversion.padded(images, (len(images), *shape)).flatten(1).T


def dense_solve(matrix, f, held, values):
    fixed = (held.expand(f.shape[1:]).flatten()) | ~matrix.any(1)
    system = torch.where(fixed[:, None], torch.eye(len(matrix)), matrix)
    right = torch.where(fixed, values.expand(f.shape).flatten(1), f.flatten(1))
    return torch.linalg.solve(system, right.T).T.reshape(f.shape)


def assert_near(u, expected, digits=8):
    assert (u - expected).norm() <= 10**-digits * expected.norm()


CASES = [
    ("difference", (30,), "zeros"),
    ("difference,drift", (30,), "free"),
    ("difference,convolution", (9, 8), "periodic"),
    ("difference,drift", (9, 8), "valid"),
    ("bond", (9, 8), "free"),
    ("bond,shear", (10, 9), "valid"),
    ("bond", (5, 4, 4), "zeros"),
    ("difference,drift", (7, 6), "cloud"),
    ("bond", (7, 6), "cloud"),
    ("bond", (7, 6), "periodic cloud"),
    ("state", (12, 11), "valid"),
    ("state", (7, 6), "cloud"),
]


@pytest.mark.parametrize(("terms", "shape", "boundary"), CASES, ids=str)
def test_solve_and_its_gradient_equal_those_of_a_dense_matrix(terms, shape, boundary, method):
    on_cloud = "cloud" in boundary
    layer = layer_of(terms, len(shape), "free" if on_cloud else boundary)
    dx = cloud_of(shape, "periodic" in boundary) if on_cloud else DX
    shape = (layer.in_channels, *((len(dx),) if on_cloud else shape))
    f, values, held = random(2, *shape), random(2, *shape, seed=1), random(*shape, seed=2) > 1
    material = random(*shape[1:], seed=3).exp()
    f.requires_grad_()
    u = layer.solve(f, dx, held=held, values=values, material=material)
    expected = dense_solve(dense(lambda v: layer(v, dx, material), shape), f, held, values)
    assert_near(u, expected)
    assert_near(*(torch.autograd.grad(each, f, values)[0] for each in (u, expected)))


def test_each_sample_may_have_its_own_material():
    layer, f, material = layer_of("difference"), random(3, 1, 20), random(3, 20, seed=1).exp()
    assert_near(layer(layer.solve(f, DX, material=material), DX, material), f)


def test_a_chain_between_two_walls_sags_as_a_parabola():
    layer, x = layer_of("difference", boundary="valid"), DX * torch.arange(40).double()
    diffusivity = sum((2 - r) * r**2 * DX for r in (DX, 2 * DX))
    exact = (x * (x - x[-1]) / (2 * diffusivity)).view(1, 1, -1)
    assert_near(layer.solve(torch.ones_like(exact), DX, values=exact), exact, 12)
    assert_near(layer.solve(layer(exact, DX), DX, values=exact), exact, 12)  # a cropped f


@pytest.mark.parametrize(
    ("terms", "shape", "boundary", "motions"),
    [
        ("difference", (20,), "periodic", 1),
        ("difference,drift", (12,), "free", 1),
        ("state", (7, 6), "free", 3),
        ("bond", (7, 6), "periodic", 2),
        ("bond", (4, 3, 3), "cloud", 6),
    ],
    ids=str,
)
def test_a_free_body_needs_balanced_loads_and_has_no_rigid_motion(
    terms, shape, boundary, motions, method
):
    layer = layer_of(terms, len(shape), boundary.replace("cloud", "free"))
    dx = cloud_of(shape) if boundary == "cloud" else DX
    volumes = torch.tensor(dx.volumes) if boundary == "cloud" else 1.0
    shape = (layer.in_channels, *((len(dx),) if boundary == "cloud" else shape))
    f = layer(random(2, *shape), dx).detach()
    u = layer.solve(f, dx)
    assert_near(layer(u, dx), f)
    _, sizes, rigid = torch.linalg.svd(dense(lambda v: layer(v, dx), shape))
    assert (sizes < 1e-12).sum() == motions
    assert ((volumes * u).flatten(1) @ rigid[-motions:].T).abs().max() < 1e-9
    f[1].view(-1)[3] += 0.1
    with pytest.raises(ValueError, match="do not balance.*in sample 1"):
        layer.solve(f, dx)


def test_a_sheet_that_moves_out_of_its_plane_is_solved():
    layer = layer_of("bond,shear", 2, "periodic", channels=3)
    u = random(1, 3, 6, 5)
    assert_near(layer.solve(layer(u, DX), DX), u - u.mean((2, 3), keepdim=True))


def test_a_plate_on_one_pin_takes_a_pull_through_it_but_no_moment():
    layer, held = layer_of("bond", 2, "free"), torch.zeros(7, 5, dtype=torch.bool)
    held[0, 2], f = True, torch.zeros(2, 2, 7, 5).double()
    f[0, 0, -1, 2] = f[1, 1, -1, 2] = -1
    u = layer.solve(f[:1], DX, held=held)
    assert_near(layer(u, DX)[..., ~held], f[:1, :, ~held])
    with pytest.raises(ValueError, match="do not balance"):
        layer.solve(f[1:], DX, held=held)


@pytest.mark.parametrize("where", ["held", "free", "cloud"])
def test_derivatives_in_both_modes_and_of_second_order(where):
    dx = cloud_of((7,)) if where == "cloud" else DX
    operator = layer_of("difference,drift", boundary="free").operator(dx)
    held = None if where == "free" else torch.arange(7) < 2

    def solve(coefficients, material, reaction, field, values):
        local = {} if held is None else {"u": reaction, "1": reaction}
        own = replace(operator, coefficients=coefficients, material=material, local=local)
        return own.solve(own.apply(field.square()) if held is None else field, held, values)

    inputs = operator.coefficients, random(1, 1, 7).exp(), -random(1).abs()[0], random(2, 1, 7)
    inputs = [each.detach().requires_grad_() for each in (*inputs, random(7))]
    checks = {"check_forward_ad": True, "check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(solve, inputs, **checks)
    if where == "free":  # where the transposed solve differs most from the plain one
        assert torch.autograd.gradgradcheck(solve, inputs, check_fwd_over_rev=True, fast_mode=True)
    everything = tuple(range(len(inputs)))
    modes = (mode(solve, everything)(*inputs) for mode in (torch.func.jacfwd, torch.func.jacrev))
    torch.testing.assert_close(*modes)


def test_a_solid_with_harmonics_is_differentiated_although_it_is_not_linear_in_its_kernel():
    operator, f = layer_of("state", 2, "free", harmonics=2).operator(DX), random(1, 2, 5, 4)
    held = (torch.arange(5) < 2)[:, None].expand(5, 4)

    def solve(coefficients):
        return replace(operator, coefficients=coefficients).solve(f, held)

    inputs = [operator.coefficients.detach().requires_grad_()]
    assert torch.autograd.gradcheck(solve, inputs, check_forward_ad=True, fast_mode=True)


def test_a_fitted_shear_kernel_warns_on_a_cantilever_but_not_on_a_clamped_plate():
    u, beam = random(3, 2, 12, 12), (torch.arange(12) < 2)[:, None].expand(12, 12)
    f = layer_of("bond,shear", 2)(u, DX).detach()
    options = {"terms": "bond,shear", "boundary": "zeros", "noise_u": 0}
    fit = nlk.fit_kernel(u, f, dx=DX, ndim=2, horizon=0.6, **options)
    assert_near(fit.solve(f), u, 4)
    with pytest.warns(nlk.KernelWarning, match="resists rotation"):
        fit.solve(f, boundary="free", held=beam)
    with pytest.warns(nlk.KernelWarning, match="resists rotation"):
        fit.layer("free").solve(f, DX, held=beam)


def test_interpolation_makes_a_free_edge_resist_rotation_and_a_fit_says_so():
    layer = layer_of("bond", 2, "free", quadrature="interpolated", horizon=1.0)
    x, y = torch.from_numpy(np.indices((12, 12))).double()
    assert layer(torch.stack([-y, x])[None], DX).abs().max() > 1e-4
    u, options = random(3, 2, 12, 12), {"terms": "bond", "quadrature": "interpolated", "noise_u": 0}
    f = layer(u, DX).detach()
    fit = nlk.fit_kernel(u, f, dx=DX, ndim=2, horizon=1.0, boundary="free", **options)
    with pytest.warns(nlk.KernelWarning) as caught:
        fit.solve(f, held=x < 4)
    assert any('quadrature="riemann"' in str(each.message) for each in caught)


def test_all_derivatives_share_one_factorization_and_kernels_can_be_mapped_over(monkeypatch):
    made = []
    monkeypatch.setattr(equilibrium, "Band", lambda a: made.append(a) or inversion.Band(a))
    operator, f = layer_of("bond", 2).operator(DX), random(3, 2, 6, 5)

    def solve(coefficients, f):
        return replace(operator, coefficients=coefficients).solve(f)

    c = operator.coefficients.detach()
    u, hessian = solve(c, f), torch.func.hessian(lambda c: solve(c, f).square().sum())(c)
    assert len(made) == 2
    # u is homogeneous of degree −1 in the kernel.
    assert c.flatten() @ hessian.view(3, 3) @ c.flatten() == pytest.approx(6 * u.square().sum())
    twice = torch.func.jacfwd(torch.func.jacfwd(lambda c: solve(c, f).square().sum()))
    assert_near(twice(c), hessian)
    assert_near(torch.vmap(solve, (0, None))(torch.stack([c, 2 * c]), f), torch.stack([u, u / 2]))
    assert_near(torch.vmap(solve, (None, 1))(c, torch.stack([f, -f], 1)), torch.stack([u, -u]))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(-9, 9), st.integers(-20, 20), st.sampled_from(["free", "zeros"]))
def test_units_change_nothing_else(length, stiffness, boundary):
    solutions = []
    for metre, pascal in ((1, 1), (10.0**length, 10.0**stiffness)):
        layer = layer_of("bond", 2, boundary, horizon=0.6 * metre)
        layer.set_kernel(lambda r, size=pascal / metre**2: size + 0 * r)
        with torch.no_grad():
            solutions.append(layer.solve(layer(random(1, 2, 6, 5), DX * metre), DX * metre))
    assert_near(*solutions)


def test_an_indefinite_operator_is_named_although_the_load_misses_its_soft_modes(method):
    layer = layer_of("difference", boundary="periodic")
    layer.set_kernel(lambda r: 8 * r - 2.5)
    f = torch.sin(2 * torch.pi * torch.arange(24).double() / 24).view(1, 1, -1)
    with pytest.warns(nlk.KernelWarning, match="indefinite"):
        assert_near(layer(layer.solve(f, DX), DX), f)


def test_a_positive_convolution_is_inverted_without_a_doubt(method):
    layer, u = layer_of("convolution"), random(1, 1, 20)
    layer.set_kernel(lambda r: (1 - r / 0.6) ** 2)
    assert_near(layer.solve(layer(u, DX), DX), u)


def test_a_singular_operator_is_named(method):
    hinged = layer_of("bond", 2, "free", horizon=1.1 * DX)  # squares without diagonals
    held = (torch.arange(6) == 0)[:, None].expand(6, 5)
    pieces = nlk.PointCloud(DX * np.r_[0:5, 20:25][:, None])
    nothing = layer_of("difference")
    nothing.set_kernel(lambda r: 0 * r)
    for layer, f, dx, fixed in (
        (hinged, random(1, 2, 6, 5), DX, held),
        (layer_of("difference"), random(1, 1, 10), pieces, torch.arange(10) == 0),
        (nothing, random(1, 1, 10), DX, torch.arange(10) == 0),
    ):
        with pytest.raises(ValueError, match="singular"):
            layer.solve(f, dx, held=fixed)


@pytest.mark.parametrize("price", [100, math.inf])
def test_an_iteration_that_stalls_gives_way_to_the_band_or_is_named(price, monkeypatch):
    monkeypatch.setattr(inversion.Stiffness, "price_of_band", lambda _: price)
    monkeypatch.setattr(equilibrium, "_MOST_STEPS", 2)
    layer, f = layer_of("bond", 2), random(1, 2, 9, 8)
    refused = pytest.raises(ValueError, match="did not converge")
    with refused if math.isinf(price) else contextlib.nullcontext():
        assert_near(layer(layer.solve(f, DX), DX), f)


def test_what_is_ignored_may_be_nan_and_single_precision_stays_single():
    layer, held = layer_of("difference").float(), torch.arange(9) % 4 == 0
    f, values = torch.where(held, math.nan, 1.0).view(1, 1, 9), torch.where(held, 2.0, math.nan)
    u = layer.solve(f, DX, held=held.numpy(), values=values)
    assert u.dtype == torch.float32 and (u[..., held] == 2).all()
    assert_near(layer(u, DX)[..., ~held], f[..., ~held], 5)
    assert (layer.solve(f, DX, held=held | True, values=3) == 3).all()
    assert layer.solve(f[:0], DX).shape == (0, 1, 9)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"held": torch.zeros(9)}, TypeError, "booleans"),
        ({"held": [True, False]}, ValueError, "held has shape"),
        ({"values": torch.zeros(4)}, ValueError, "values has shape"),
        ({"f": torch.full((1, 1, 9), math.nan)}, ValueError, "NaN"),
        ({"f": torch.ones(9)}, ValueError, "f has shape"),
        ({"layer": layer_of("mean_field")}, ValueError, "linear in u"),
        ({"layer": nlk.NonlocalLayer(1, 2, horizon=1)}, ValueError, "as many channels"),
        ({"layer": layer_of("difference", 1, "valid", horizon=2)}, ValueError, "whole grid"),
    ],
)
def test_bad_input_is_told_its_cause(change, error, words):
    arguments = {"layer": layer_of("difference"), "f": torch.ones(1, 1, 9), "dx": DX, **change}
    with pytest.raises(error, match=words):
        arguments.pop("layer").solve(**arguments)


def test_a_fit_solves_with_its_local_terms_for_loads_shaped_as_its_data():
    layer, u = layer_of("difference"), random(4, 1, 60)
    f = (layer(u, DX) - 0.5 * u + 2).detach()
    options = {"horizon": 0.6, "boundary": "zeros", "local": "u,1", "noise_u": 0}
    fit = nlk.fit_kernel(u[:, 0].numpy(), f[:, 0].numpy(), dx=DX, **options)
    assert_near(fit.solve(f[:, 0].numpy()), u[:, 0], 5)
    values, held = random(4, 25), np.arange(25) < 3
    new = fit.solve(np.ones((4, 25)), held=held, values=values)
    assert new[:, held].equal(values[:, held])
    assert_near(fit.predict(new)[:, 3:], torch.ones(4, 22))
    assert fit.solve(np.ones(25)).shape == (25,)
