import numpy as np
import pytest
import torch

from torchnlk import KernelWarning, PointCloud, wave
from torchnlk.nn.layer import NonlocalLayer


def springs(weights, boundary="periodic", dtype=torch.float64):
    """A layer whose stencil on a grid with dx = 1 is `weights`."""
    count = len(weights)
    options = {"degree": 0, "quadrature": "riemann", "boundary": boundary, "dtype": dtype}
    layer = NonlocalLayer(horizon=count, num_basis=count, **options)
    layer.set_kernel(lambda r: torch.tensor(weights, dtype=torch.float64)[r.long()])
    return layer.requires_grad_(False)


def growth(layer, dt, size=40, **options):
    u0 = torch.randn(size)
    run = wave.simulate(layer, u0, dx=1, dt=dt, steps=300, save_every=300, **options)
    return run.u[-1].norm() / u0.norm()


def spectrum(layer, size):
    return torch.linalg.eigvalsh(-layer(torch.eye(size).double()[:, None], 1)[:, 0])


@pytest.mark.parametrize("boundary", ["zeros", "free", "periodic", "valid"])
def test_the_step_limit_is_sharp(boundary):
    layer = springs([4.0], boundary)
    assert wave.max_stable_dt(layer, 1) == pytest.approx(0.5)
    assert growth(layer, 0.499) < 2
    assert growth(layer, 0.505, allow_unstable=True) > 1e6
    with pytest.raises(ValueError, match="limit 0.5 "):
        growth(layer, 0.501)


def test_a_growing_mode_is_refused_with_its_wavenumber_or_run_on_request():
    layer = springs([-0.25, 1.0])  # ω² = −1 at k = π
    with pytest.raises(ValueError, match="ω² = -1 at wavenumber k = 3.142"):
        growth(layer, 0.01)
    with pytest.warns(KernelWarning, match="no time step is stable"):
        wave.max_stable_dt(layer, 1)
    u0 = (-1.0) ** np.arange(8)
    run = wave.simulate(layer, u0, dx=1, dt=0.01, steps=200, allow_unstable=True)
    np.testing.assert_allclose(run.u[-1], np.cosh(2) * u0, rtol=1e-4)


@pytest.mark.parametrize(("size", "padding"), [(40, 0), (300, 0), (700, 40)])
def test_a_mode_that_grows_only_at_a_free_edge_is_refused(size, padding):
    weights = [-4, 4, 5, 1] + [0] * padding  # a long stencil takes the Lanczos path
    assert spectrum(springs(weights, "zeros"), size)[0] > 0
    lowest = spectrum(springs(weights, "free"), size)[0]
    assert growth(springs(weights, "zeros"), 0.1, size) < 2
    with pytest.raises(ValueError, match=f"edges add a growing mode with ω² = {lowest:.3g}"):
        growth(springs(weights, "free"), 0.1, size)


def test_a_free_edge_can_lower_the_step_limit():
    free, periodic = (springs([7, 3, 0, -1], boundary) for boundary in ("free", "periodic"))
    limit = float(2 / spectrum(free, 40)[-1].sqrt())
    assert 0.999 * limit < wave.max_stable_dt(free, 1) <= limit
    assert growth(periodic, 1.0002 * limit) < 2
    with pytest.raises(ValueError, match="stability limit"):
        growth(free, 1.0002 * limit)


def test_asymmetric_coupling_warns_where_the_edges_cannot_be_checked():
    layer = NonlocalLayer(2, 2, horizon=30).double()
    layer.set_kernel(lambda r: torch.tensor([[2.0, 1.0], [2.0, 3.0]])[..., None] / 100)
    wave.simulate(layer, torch.ones(2, 40), dx=1, dt=0.1, steps=1)
    with pytest.warns(KernelWarning, match="Only plane waves"):
        wave.simulate(layer, torch.ones(2, 400), dx=1, dt=0.1, steps=1)


def test_a_marginal_kernel_runs_in_float32():
    # ω² = (1 − cos k) (cos k − 0.3)² / 7 touches zero.
    cosine = np.polynomial.Chebyshev([0, 1])
    weights = -((1 - cosine) * (cosine - 0.3) ** 2).coef[1:] / 14
    assert growth(springs(weights.tolist(), dtype=torch.float32), 0.5) < 2


@pytest.mark.parametrize("jitter", [0, 0.2])
def test_the_step_limit_of_a_large_cloud_errs_on_the_safe_side(jitter):
    x = np.arange(1500) + jitter * np.random.default_rng(0).random(1500)
    cloud, layer = PointCloud(x), NonlocalLayer(horizon=2.5).double().requires_grad_(False)
    layer.set_kernel(lambda r: 3 - r)
    matrix = -layer.operator(cloud).matrix((1500,)).toarray()
    limit = 2 / np.linalg.eigvalsh(matrix)[-1] ** 0.5
    assert 0.999 * limit < wave.max_stable_dt(layer, cloud) <= limit


@pytest.mark.parametrize("boundary", ["free", "periodic", "valid"])
def test_a_material_sets_the_step_limit_and_enters_the_energy(boundary):
    layer, material = springs([4.0, -0.3], boundary), 1 + 3 * (torch.arange(30) > 20).double()
    matrix = layer(torch.eye(30).double()[:, None], 1, material)[:, 0]
    matrix = matrix[2:-2] if boundary == "valid" else matrix
    limit = float(2 / torch.linalg.eigvalsh(-matrix)[-1].sqrt())
    assert wave.max_stable_dt(layer, 1, material=material) == pytest.approx(limit)
    with pytest.raises(ValueError, match="stability limit"):
        growth(layer, 1.01 * limit, 30, material=material)
    each = torch.stack([material, material.flip(0)])
    run = wave.simulate(layer, torch.randn(2, 1, 30), dx=1, dt=2e-3, steps=99, material=each)
    energy = wave.energy(layer, run.u, run.v, 1, material=each)
    torch.testing.assert_close(energy, energy[:1].expand_as(energy), rtol=1e-4, atol=0)


def test_a_cloud_too_large_to_search_is_judged_by_its_bulk(monkeypatch):
    monkeypatch.setattr("torchnlk.operator.spectral.stability._MOST_ENTRIES", 10)
    cloud = PointCloud(np.arange(200))
    assert springs([-0.25, 1.0]).operator(cloud).stability(2).stable is False
    assert springs([1.0, -0.1]).operator(cloud).stability(2).stable is None
