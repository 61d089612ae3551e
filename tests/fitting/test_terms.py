"""Fits of every term, on grids and clouds, to data that the package did not make."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchnlk as nlk
from tests.oracles import distance
from torchnlk.kernel import terms
from torchnlk.kernel.interpolation import gauss

DX, HORIZON = 0.05, 1.4
quiet = pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")


def bell(r):
    return np.exp(-((np.asarray(r) / 0.5) ** 2))


def hump(r):
    return 3 * np.asarray(r) * bell(r)


def continuous(names, seed=0):
    """Eight periodic samples of 800 points, with f from the exact symbols and 5% noise."""
    rng, k = np.random.default_rng(seed), 2 * np.pi * np.fft.rfftfreq(800, DX)
    spectrum = np.exp(-((k / 7) ** 2)) * np.fft.rfft(rng.standard_normal((8, 800)))
    u = 1 + np.fft.irfft(spectrum)
    r, dr = gauss(np.linspace(0, HORIZON, 30), 8)
    even, odd = 2 * np.cos(np.outer(k, r)) * dr, 2j * np.sin(np.outer(k, r)) * dr

    def apply(symbol, field=u):
        return np.fft.irfft(symbol * np.fft.rfft(field))

    parts = {
        "difference": apply((even - 2 * dr) @ bell(r)),
        "convolution": apply(even @ bell(r)),
        "drift": apply(odd @ hump(r)),
        "mean_field": apply(1j * k, u * apply(-odd @ hump(r))),
    }
    f = sum(parts[name] for name in names)
    return u, f + 0.05 * f.std() * rng.standard_normal(f.shape)


@pytest.mark.parametrize("quadrature", ["riemann", "interpolated"])
@pytest.mark.parametrize("names", [["convolution"], ["mean_field"], ["difference", "drift"]])
def test_kernels_of_the_continuous_operators_are_found_within_6_percent(names, quadrature):
    u, f = continuous(names)
    fit = nlk.fit_kernel(u, f, dx=DX, horizon=HORIZON, terms=names, quadrature=quadrature)
    r = DX * np.arange(1, 29)
    for term in names:
        truth = bell if term in ("difference", "convolution") else hump
        assert distance(fit.kernel(r, term), truth(r)) < 0.06
    rim = (800 - fit.predict(u).shape[1]) // 2
    assert distance(fit.predict(u), f[:, rim:-rim]) == pytest.approx(fit.residual)


def test_local_terms_are_found_beside_the_kernel_and_enter_the_prediction():
    u, f = continuous(["difference"])
    slope = np.fft.irfft(2j * np.pi * np.fft.rfftfreq(800, DX) * np.fft.rfft(u))
    f = f + 0.5 * u - 0.3 * u**2 - 0.1 * u * slope
    fit = nlk.fit_kernel(u, f, dx=DX, boundary="periodic", local="u,u^2,u*u_x")
    assert fit.local == pytest.approx({"u": 0.5, "u^2": -0.3, "u*u_x": -0.1}, rel=0.02)
    assert distance(fit.kernel(fit.radii), bell(fit.radii)) < 0.06
    assert distance(fit.predict(u), f) == pytest.approx(fit.residual)
    assert_close(fit.predict(u[0]), fit.predict(u)[0])


def forces(points, u, stiffness, horizon, volumes=1.0, cell=None):
    """Bond forces by a dense sum. `stiffness(r)` is (n, n), and `cell` holds box lengths."""
    xi = points - points[:, None]
    xi = xi if cell is None else xi - cell * np.round(xi / cell)
    r = np.linalg.norm(xi, axis=-1) + np.diag(np.full(len(points), np.inf))
    e, weights = xi / r[..., None], np.where(r <= horizon, stiffness(r), 0) * volumes
    stretch = np.einsum("xya,saxy->sxy", e, u[:, :, None] - u[..., None])
    return np.einsum("xy,xya,sxy->sax", weights, e, stretch)


def scattered(seed, count=150):
    rng = np.random.default_rng(seed)
    points, volumes = rng.uniform(0, 4, (count, 2)), rng.uniform(0.05, 0.15, count)
    u = rng.standard_normal((4, 2, count))
    f = forces(points, u, bell, 1.0, volumes)
    f += 0.01 * f.std() * rng.standard_normal(f.shape)
    return u, f, nlk.PointCloud(points, volumes=volumes)


def crystal(side=6, spacing=1.0):
    """A periodic chessboard of two species, with its own spring for each pair and shell."""
    index = np.indices((side, side)).reshape(2, -1).T
    species = np.where(index.sum(1) % 2, "Na", "Cl")
    sodium = (species == "Na").astype(int)
    springs = np.array([0.3, 2.0, -0.1])[sodium + sodium[:, None]]
    u = np.random.default_rng(0).standard_normal((3, 2, side**2))
    f = forces(spacing * index, u, lambda r: springs, 1.5, cell=spacing * side)
    return u, f, nlk.PointCloud(spacing * index, cell=[spacing * side] * 2, species=species)


def test_scattered_points_give_the_kernel_its_horizon_and_no_shear():
    u, f, cloud = scattered(0)
    fit = nlk.fit_kernel(u, f, cloud=cloud, terms="bond,shear", horizon=1.0)
    r = np.linspace(0.1, 0.95, 30)
    assert distance(fit.kernel(r, "bond"), bell(r)) < 0.01
    assert fit.kernel(r, "shear").abs().max() < 0.01
    other_u, other_f, other = scattered(1)
    assert distance(fit.predict(other_u, cloud=other), other_f) < 0.012
    assert_close(fit.layer()(torch.tensor(u), cloud), fit.predict(u))
    assert 0.95 < nlk.fit_kernel(u, f, cloud=cloud, terms="bond").horizon < 1.3


def test_a_given_basis_on_scattered_points_minimizes_the_layers_loss():
    u, f, cloud = scattered(0)
    fit = nlk.fit_kernel(u, f, cloud=cloud, terms="bond", horizon=1.0, num_basis=7, strength=1e-3)
    layer, volumes = fit.layer(), torch.tensor(cloud.volumes)
    loss = ((layer(torch.tensor(u), cloud) - torch.tensor(f)) ** 2 * volumes).sum() / len(u)
    (slope,) = torch.autograd.grad(loss + 1e-3 * layer.rkhs_penalty(), layer.weight)
    assert loss.item() == pytest.approx(fit.loss)
    assert (slope * layer.weight).abs().max() < 1e-9


def test_a_crystal_has_force_constants_at_its_shells_and_claims_nothing_between(tmp_path):
    u, f, cloud = crystal()
    nlk.fit_kernel(u, f, cloud=cloud, terms="bond", horizon=1.5).save(tmp_path / "kernel.pt")
    fit = nlk.load(tmp_path / "kernel.pt")
    r = [1.0, 1.2, 2**0.5]
    assert fit.kernel(r, species=("Na", "Cl"))[0].item() == pytest.approx(2.0)
    assert fit.kernel(r, species=("Cl", "Cl"))[2].item() == pytest.approx(0.3)
    assert fit.identified(r, species=("Cl", "Na")).tolist() == [True, False, False]
    assert fit.identified(r, species=("Na", "Na")).tolist() == [False, False, True]
    assert fit.kernel_std(1.2, species=("Cl", "Na")) > 0.1
    assert_close(fit.predict(u[0]), torch.tensor(f[0]))
    with pytest.raises(ValueError, match="Pass one of"):
        fit.kernel(r)


def test_a_cloud_that_is_the_grid_gives_the_grids_fit():
    points = 0.5 * np.indices((12, 10)).reshape(2, -1).T
    u, noise = np.random.default_rng(0).standard_normal((2, 3, 2, 120))
    f = forces(points, u, bell, 1.2, 0.25) + 1e-3 * noise
    options = {"terms": "bond,shear", "horizon": 1.2}
    on_cloud = nlk.fit_kernel(u, f, cloud=nlk.PointCloud(points, volumes=0.25), **options)
    u, f = u.reshape(3, 2, 12, 10), f.reshape(3, 2, 12, 10)
    on_grid = nlk.fit_kernel(u, f, dx=0.5, ndim=2, boundary="free", **options)
    assert_close(on_cloud.kernel(on_grid.radii, "bond"), on_grid.kernel(on_grid.radii, "bond"))
    assert on_cloud.strength == pytest.approx(on_grid.strength)


@quiet
def test_the_accumulator_takes_lattices_and_scattered_points_in_any_order():
    def lattice(spacing):
        points = spacing * np.indices((9, 9)).reshape(2, -1).T
        u = np.random.default_rng(1).standard_normal((2, 2, 81))
        return u, forces(points, u, bell, 1.0), nlk.PointCloud(points)

    def fit(*batches):
        accumulator = nlk.KernelAccumulator(horizon=1.0, terms="bond")
        for u, f, cloud in batches:
            accumulator.update(u, f, cloud=cloud)
        return accumulator.fit()

    lattices = fit(lattice(0.45), lattice(0.6))
    assert_close(lattices.radii**2, torch.tensor([0.2025, 0.36, 0.405, 0.72, 0.81]).double())
    assert distance(lattices.kernel(lattices.radii), bell(lattices.radii)) < 1e-5
    batches, r = [lattice(0.45), scattered(0), lattice(0.6), scattered(1)], np.linspace(0.1, 1, 9)
    assert distance(fit(*batches).kernel(r), bell(r)) < 0.01
    assert distance(fit(*batches).kernel(r), fit(*batches[::-1]).kernel(r)) < 1e-5


def test_a_function_is_fitted_saved_by_name_and_given_back_on_loading(tmp_path):
    def saturating(u_x, u_y, xi):
        return torch.tanh(u_y - u_x)

    u = np.random.default_rng(0).standard_normal((3, 200))
    shifts = [s for s in range(-8, 9) if s]
    f = sum(0.1 * bell(0.1 * s) * np.tanh(np.roll(u, s, 1) - u) for s in shifts)
    fit = nlk.fit_kernel(u, f, dx=0.1, horizon=0.8, terms=[saturating], boundary="periodic")
    fit.save(path := tmp_path / "kernel.pt")
    loaded = nlk.load(path)
    assert loaded.terms == ("saturating",)
    assert distance(loaded.kernel(fit.radii), bell(fit.radii)) < 1e-4
    with pytest.raises(ValueError, match=r"terms=\[saturating\]"):
        loaded.predict(u)
    assert distance(nlk.load(path, terms=[saturating]).predict(u), f) < 1e-4


def test_gaps_in_u_leave_the_fit_as_it_is():
    u, f = continuous(["difference"])
    holed = np.where(np.random.default_rng(1).random(u.shape) < 0.003, np.nan, u)
    fit = nlk.fit_kernel(holed, f, dx=DX, horizon=HORIZON, mask=np.isfinite(holed))
    assert distance(fit.kernel(fit.radii), bell(fit.radii)) < 0.06
    masked = nlk.fit_kernel(np.ma.masked_invalid(holed), f, dx=DX, horizon=HORIZON)
    assert_close(masked.kernel(fit.radii), fit.kernel(fit.radii))


U, F, CLOUD = scattered(0, 40)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": U.swapaxes(1, 2)}, "points last, as u.swapaxes"),
        ({"u": U[:, :1], "f": F[:, :1]}, "needs 2 channels"),
        ({"terms": "mean_field"}, "needs a grid"),
        ({"terms": [lambda u_x, u_y, xi: xi]}, "returned shape"),
        ({"terms": [lambda u_x, u_y, xi: u_y.log()]}, "NaN"),
        ({"horizon": 1e-3}, "joins no pairs"),
        ({"local": "u*u_x"}, "grid in 1-D"),
        ({"local": "u_t"}, "fit_trajectories"),
        ({"dx": 0.1}, "either dx"),
        ({"cloud": CLOUD.points}, "Pass torchnlk.PointCloud"),
    ],
)
def test_bad_input_names_its_remedy(changes, message):
    arguments = {"u": U, "f": F, "cloud": CLOUD, "terms": "bond", "horizon": 1.0} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        nlk.fit_kernel(**arguments)


def test_the_shared_solids_and_crystal(shared):
    plate, cloud, nacl = (np.load(shared / f"real/{n}.npz") for n in ("plate", "cloud", "nacl"))
    fit = nlk.fit_kernel(plate["u"], plate["f"], dx=1, ndim=2, horizon=3.01, terms="bond")
    exact = 2 / fit.radii * (3.51 - fit.radii).clamp(max=1)
    assert_close(fit.kernel(fit.radii), exact, rtol=1e-3, atol=0)
    assert fit.held_out < 1e-3

    u, f = (cloud[name].swapaxes(1, 2) for name in "uf")
    points = nlk.PointCloud(cloud["points"])
    assert nlk.fit_kernel(u, f, cloud=points, horizon=3.01, terms="bond").held_out < 5e-3

    u, f = (nacl[name].swapaxes(1, 2) for name in "uf")
    atoms = nlk.PointCloud(nacl["points"], cell=nacl["cell"], species=nacl["species"])
    for count, bound in ((7, 0.06), (1, 0.07)):
        fit = nlk.fit_kernel(u[:count], f[:count], cloud=atoms, horizon=10, terms="bond,shear")
        assert distance(fit.predict(u[7:]), f[7:]) < bound


def test_a_large_cloud_is_checked_on_patches_with_their_whole_neighbourhoods(monkeypatch):
    for name, value in (("_LARGE_CLOUD", 100), ("_PATCHES", 2), ("_PATCH_POINTS", 20)):
        monkeypatch.setattr(f"torchnlk.assembly.batch.{name}", value)
    u, f, cloud = crystal(side=16)
    preview = nlk.fit_kernel(u, f, cloud=cloud, terms="bond", horizon=1.5).preview
    seen = preview.f.isfinite()
    assert seen.sum() == 3 * 40 and seen.shape[1] < 256
    assert_close(preview.prediction[seen], preview.f[seen])


def test_a_new_term_needs_only_its_entry(monkeypatch):
    """Here, weights that change sign between the quadrants."""
    shearing = {(1, 1): np.ones((1, 1, 1))}
    entry = terms.LinearTerm(
        "quadrants", "∫ φ e_x e_y δu dy", mixes=True, coupling=lambda _: shearing
    )
    monkeypatch.setitem(terms.TERMS, "quadrants", entry)
    u = np.random.default_rng(0).standard_normal((3, 16, 16))
    f = sum(a * b / 2 * (np.roll(u, (a, b), (1, 2)) - u) for a in (-1, 1) for b in (-1, 1))
    fit = nlk.fit_kernel(u, f, dx=1, ndim=2, horizon=1.5, terms="quadrants", boundary="periodic")
    assert fit.kernel(2**0.5).item() == pytest.approx(1)
    cloud = nlk.PointCloud(np.indices((16, 16)).reshape(2, -1).T, cell=[16, 16])
    assert distance(fit.layer()(torch.tensor(u).view(3, 1, -1), cloud), f.reshape(3, 1, -1)) < 1e-6
    assert "quadrants" in str(fit)
