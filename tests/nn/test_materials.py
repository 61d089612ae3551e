"""Kernels with a direction, and materials that vary, against sums written out pair by pair."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

import torchnlk as nlk
from tests.nn.dense import cubic, lattice
from tests.nn.test_contract import CLOUDS, build, case
from tests.oracles import BOUNDARIES
from torchnlk.kernel.terms import TERMS

LINEAR = ("difference", "bond", "shear", "drift", "convolution")


def bonds(layer, where, shape):
    """Yield (x, y, ξ, volume of y), on a cloud for the first points x. y is None outside."""
    cloud = isinstance(where, nlk.PointCloud)
    points = where.points if cloud else lattice(shape, where)
    volumes = where.volumes if cloud else np.full(len(points), np.prod(where))
    cell = where.cell if cloud else np.diag(np.multiply(shape, where))
    wraps = cell is not None and (cloud or layer.boundary in ("periodic", "zeros"))
    shifts = lattice([5] * layer.ndim, 1) - 2 if wraps else np.zeros((1, layer.ndim))
    for shift in shifts:
        xi = points + (shift @ cell if wraps else 0) - points[: 2 if cloud else None, None]
        outside = shift.any() and not cloud and layer.boundary == "zeros"
        for x, y in np.argwhere(np.linalg.norm(xi, axis=-1) <= layer.horizon * (1 + 1e-9)):
            yield x, None if outside else y, xi[x, y], volumes[y]


@torch.no_grad()
def pair_by_pair(layer, u, where, material):
    shape, species = u.shape[2:], getattr(where, "species", None)
    u, a, known = u.flatten(2).numpy(), material.flatten(1).numpy(), {}
    total = np.zeros_like(u)
    for x, y, xi, volume in bonds(layer, where, shape):
        r, there = min(np.linalg.norm(xi), layer.horizon), 0 * u[..., 0] if y is None else u[..., y]
        e, du = xi / (r or 1), there - u[..., x]
        along, pair = np.outer(du @ e, e), None if species is None else (species[x], species[y])
        own = cubic(*(v[..., None] for v in (u[..., x], there, xi)))[..., 0] * (r > 0)
        g = {"bond": along, "shear": du - along, "convolution": there, "cubic": own}
        for term in layer.terms if r else {"convolution"} & set(layer.terms):
            if (key := (term, pair, *xi.round(12))) not in known:
                known[key] = layer.kernel(r, term, pair, xi if r else None).numpy()
            phi, values = known[key], g.get(term, du)
            weight = volume * (a[:, x] + a[:, x if y is None else y])[:, None] / 2
            total[..., x] += weight * (values * phi if phi.size == 1 else values @ phi.T)
    total = torch.from_numpy(total).unflatten(2, shape)
    if layer.boundary == "valid":
        return total[(..., *(slice(m, -m) for m in layer.reach(where)))]
    return total


@pytest.mark.parametrize(
    ("where", "ndim"),
    [*((where, 2) for where in BOUNDARIES + CLOUDS), ("periodic", 3), ("open", 3)],
)
def test_harmonics_and_a_material_give_the_dense_sum(where, ndim):
    layer, u, dx, _ = case((*LINEAR, cubic), where, ndim, harmonics=4)
    material = 0.5 + torch.rand_like(u[:, 0])
    expected = pair_by_pair(layer, u, dx, material)
    seen, value = slice(2 if where in CLOUDS else None), layer(u, dx, material)
    assert_close(value[..., seen], expected[..., seen], rtol=0, atol=1e-10)
    with torch.no_grad():
        assert_close(layer.bind(u.shape[2:], dx, material)(u), value, rtol=0, atol=1e-10)
        assert_close(layer(u, dx, torch.full_like(u[0, 0], 3)), 3 * layer(u, dx))


@pytest.mark.parametrize("where", ["zeros", "valid", "species"])
def test_gradients_reach_the_kernel_the_field_and_the_material(where):
    layer, u, dx, _ = case((*LINEAR, "mean_field", cubic), where, 2, harmonics=3, groups=2)

    def function(u, weight, material):
        return torch.func.functional_call(layer, {"weight": weight}, (u, dx, material))

    inputs = u.requires_grad_(), layer.weight, (1 + torch.rand_like(u[0, 0])).requires_grad_()
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, check_forward_ad=True)


def test_a_mean_field_with_harmonics_is_the_divergence_of_its_flux():
    layer, dx = build(["mean_field"], 2, channels=(1, 1), harmonics=2, boundary="periodic"), 0.1
    u = torch.randn(1, 1, 8, 8, dtype=torch.float64)
    offsets = [o for o in lattice([5, 5], 1) - 2 if 0 < np.hypot(*o) <= 2]
    change = 0
    for o in offsets:
        phi = layer.kernel(np.hypot(*o) * dx, direction=o)
        for axis, e in enumerate(o / np.hypot(*o), start=2):
            flux = -e * phi * u * u.roll(tuple(-o), (2, 3)) * dx**2
            near, far = (flux.roll(-step, axis) - flux.roll(step, axis) for step in (1, 2))
            change = change + (8 * near - far) / (12 * dx)
    assert_close(layer(u, dx), change)


@given(ndim=st.integers(2, 3), order=st.integers(2, 8), seed=st.integers(0, 99))
def test_the_harmonics_of_an_order_obey_the_addition_theorem(ndim, order, seed):
    term = TERMS["drift" if order % 2 else "difference"].with_harmonics(order)
    e = Rotation.random(2, rng=seed).as_matrix()[:, :ndim, 0]
    e /= np.linalg.norm(e, axis=1, keepdims=True)
    first, second = term.angular(torch.from_numpy(e.T)).numpy()[term.order_of(ndim) == order].T
    family = np.polynomial.Chebyshev if ndim == 2 else np.polynomial.Legendre
    assert first @ second == pytest.approx(len(first) * family.basis(order)(e[0] @ e[1]), abs=1e-9)


def test_a_kernel_without_a_direction_is_the_mean_over_directions():
    layer, r = build(["bond"], 2, harmonics=4), torch.linspace(0, 0.19, 5).double()
    angles = np.arange(12) * np.pi / 6
    each = torch.stack([layer.kernel(r, direction=(np.cos(a), np.sin(a))) for a in angles])
    assert each.std(0).min() > 0
    assert_close(each.mean(0), layer.kernel(r))
    layer.set_kernel(lambda r: 1 - r)
    assert_close(layer.kernel(r, direction=(3, 1)).squeeze(), 1 - r)
    assert nlk.NonlocalLayer(**layer.config()).weight.shape == layer.weight.shape


@pytest.mark.parametrize(("saved", "own"), [(2, 0), (0, 2)])
def test_a_state_with_other_harmonics_is_refused_and_the_orders_are_named(saved, own):
    state, layer = (
        build(["bond"], 2, harmonics=saved).state_dict(),
        build(["bond"], 2, harmonics=own),
    )
    named = pytest.warns(nlk.KernelWarning, match=f"'harmonics': {saved}.*'harmonics': {own}")
    with named, pytest.raises(RuntimeError, match="size mismatch"):
        layer.load_state_dict(state)


def test_bad_directions_orders_and_materials_are_refused():
    layer, u = build(["bond"], 2), torch.zeros(3, 2, 5, 4)
    for call, message in [
        (lambda: layer.kernel(0.1, direction=(0, 0)), "no direction in 2-D"),
        (lambda: layer.kernel(0.1, direction=(1, 0, 0)), "one vector of 2"),
        (lambda: build(["bond"], 2, harmonics=9), "from 0 to 8"),
        (lambda: build(["bond"], 1, harmonics=2), "needs 2-D or 3-D"),
        (lambda: layer(u, 0.1, torch.ones(4, 5)), r"shape \(4, 5\).*\(3, 5, 4\)"),
        (lambda: layer(u, 0.1, torch.ones(2, 5, 4)), "material has shape"),
        (lambda: layer(u, 0.1, torch.zeros(5, 4)), "must be positive"),
        (lambda: layer(u, 0.1, torch.full((5, 4), torch.nan)), "has NaN. Fill"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
