import copy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.io import loadmat
from scipy.linalg import expm

import torchnlk as nlk
from torchnlk import KernelWarning
from torchnlk.fitting import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.nn.layer import NonlocalLayer

TIMES = np.array([0.5, 0.6, 1.3, 2.0])
forecast = KernelFit.forecast


def known(order, where, horizon, local=None, boundary="periodic", channels=1, ndim=1, **kernels):
    """Stands for a fit that found these kernels exactly."""
    options = {"horizon": horizon, "ndim": ndim, "boundary": boundary, "terms": list(kernels)}
    layer = NonlocalLayer(channels, channels, num_basis=2, degree=0, **options).double()
    for term, (near, far) in kernels.items():
        pieces = torch.tensor([near, far], dtype=torch.float64)
        layer.set_kernel(lambda r, pieces=pieces: pieces[(r > horizon / 2).long()], term=term)

    def with_boundary(boundary=None):
        twin = copy.deepcopy(layer).requires_grad_(False)
        twin.boundary = boundary or twin.boundary
        return twin

    def operator(dx=None, cloud=None, boundary=None):
        own = with_boundary(boundary).operator(cloud or dx or where)
        return replace(own, local=local or {})

    place = {"cloud": where, "dx": None}
    place = place if isinstance(where, PointCloud) else {"cloud": None, "dx": where}
    parts = {"layer": with_boundary, "operator": operator, "material_for": lambda *_: None}
    solution = SimpleNamespace(layout=layer.layout)
    return SimpleNamespace(order=order, excited=None, solution=solution, **parts, **place)


def matrix_of(fit, shape):
    units = torch.eye(np.prod(shape)).double().reshape(-1, *shape)
    return fit.layer()(units, fit.cloud or fit.dx).flatten(1).T.numpy()


@pytest.mark.parametrize("stiffness", [1, 1e5])
@pytest.mark.parametrize(
    ("where", "boundary", "channels"),
    [(0.5, "periodic", 1), (0.5, "free", 1), (0.5, "zeros", 2), (None, "free", 1)],
)
def test_first_order_follows_the_matrix_exponential(where, boundary, channels, stiffness):
    where = where or PointCloud(np.arange(12) ** 0.8 / 2, volumes=np.linspace(0.3, 0.6, 12))
    kernels = {"difference": (stiffness, 0.3), "drift": (0.4, 0.1)}
    fit = known(1, where, 1.0, {"u": -0.5}, boundary, channels, **kernels)
    matrix = matrix_of(fit, (channels, 12)) - 0.5 * np.eye(12 * channels)
    u0 = torch.randn(2, channels, 12).double().numpy()
    exact = [u0.reshape(2, -1) @ expm((t - TIMES[0]) * matrix).T for t in TIMES]
    np.testing.assert_allclose(forecast(fit, u0, TIMES).flatten(2), exact, atol=1e-5)


@pytest.mark.parametrize("where", [1.0, PointCloud(np.random.default_rng(0).random((9, 2)) * 3)])
def test_second_order_with_damping_follows_the_matrix_exponential(where):
    fit = known(2, where, 1.5, {"u_t": -0.3, "u": -1.0}, "free", 2, 2, bond=(1, 2), shear=(0, 0.1))
    shape = (2, 3, 3) if where == 1.0 else (2, 9)
    matrix, one = matrix_of(fit, shape), np.eye(18)
    system = np.block([[0 * one, one], [matrix - one, -0.3 * one]])
    u0, v0 = 1e-9 * np.random.default_rng(1).standard_normal((2, *shape))
    exact = [(expm((t - TIMES[0]) * system) @ np.append(u0, v0))[:18] for t in TIMES]
    with pytest.warns(KernelWarning, match='resists rotation.*terms="state"'):
        np.testing.assert_allclose(forecast(fit, u0, TIMES, v0=v0).flatten(1), exact, atol=1e-14)
    forecast(fit, u0, TIMES, held=np.ones(shape[1:], bool))


@pytest.mark.parametrize("boundary", ["periodic", "free"])
def test_a_first_rate_that_is_not_finite_ends_the_forecast(boundary):
    fit = known(1, 1.0, 2.0, {"u^2": 1.0, "u^3": -1.0}, boundary, difference=(1, 0))
    with pytest.warns(KernelWarning, match="blew up before t = 1"):
        assert forecast(fit, np.full(4, 1e200), [0, 1])[1].isnan().all()


def test_a_soliton_of_kdv_keeps_its_shape():
    dx, t = 0.1, np.linspace(0, 4, 5)
    x = dx * np.arange(400)
    fit = known(1, dx, 2 * dx, {"u*u_x": -6.0}, drift=(1 / dx**4, -0.5 / dx**4))
    exact = 0.5 / np.cosh((x - 18 - t[:, None]) / 2) ** 2
    np.testing.assert_allclose(forecast(fit, exact[0], t), exact, atol=2e-3)


@pytest.mark.parametrize("given_as", ["function", "frames"])
def test_a_front_of_fishers_equation_enters_through_the_collar(given_as):
    dx, t = 0.1, np.linspace(1, 4, 31)
    fit = known(1, dx, 2 * dx, {"u": 1, "u^2": -1}, "valid", difference=(4e3 / 3, -1e3 / 12))

    def exact(t):  # of Ablowitz and Zeppetella
        return (1 + np.exp((dx * np.arange(80) - 5 * t / 6**0.5) / 6**0.5)) ** -2

    frames = exact(t[:, None])
    collar = np.where((np.arange(80) - 2) % 80 < 76, np.nan, frames)
    ours = forecast(fit, frames[0], t, collar=exact if given_as == "function" else collar)
    np.testing.assert_allclose(ours, frames, atol=1e-5)
    assert (forecast(fit, frames[0], t[:2])[1, :2].numpy() == frames[0, :2]).all()


@pytest.mark.parametrize(("order", "boundary"), [(1, "periodic"), (1, "free"), (2, "free")])
def test_a_late_pulse_moves_a_body_at_rest(order, boundary):
    fit = known(order, 1.0, 2.0, boundary=boundary, difference=(1, 0))
    end = forecast(fit, np.zeros(5), [0, 10], g=lambda t: np.exp(-((5 * (t - 7)) ** 2)))[-1]
    np.testing.assert_allclose(end, np.pi**0.5 / 5 * 3 ** (order - 1), rtol=1e-5)


def test_a_mean_field_gathers_mass_and_keeps_it():
    fit = known(None, 0.1, 1.0, difference=(0.1, 0), mean_field=(1, 1))
    u0 = 1 + 1e-3 * np.cos(np.pi * np.arange(40) / 20)
    end = forecast(fit, u0, [0, 1])[-1].numpy()
    rate = fit.layer()(torch.tensor(u0)[None, None], 0.1)[0, 0, 0].item() / 1e-3
    assert rate > 0.5 and end.mean() == pytest.approx(1)
    assert np.ptp(end) == pytest.approx(2e-3 * np.exp(rate), rel=1e-2)


@pytest.mark.filterwarnings("ignore:The guard")  # the kernel of a local equation is all peak
def test_the_first_half_of_a_burgers_run_forecasts_the_second(shared):
    data = loadmat(shared / "real/burgers.mat")
    u, t, dx = data["usol"].real.T, data["t"].ravel(), np.diff(data["x"].ravel())[0]
    model = {"horizon": 5 * dx, "local": "u*u_x", "boundary": "periodic"}
    fit = nlk.fit_trajectories(u[:50], t=t[:50], dx=dx, **model)
    np.testing.assert_allclose(fit.forecast(u[50], t[50:]), u[50:], atol=2e-3)


def test_pairs_run_as_waves_unless_told():
    fit, u0 = known(None, 1.0, 2.0, difference=(1, 0)), (-1.0) ** np.arange(4)
    assert forecast(fit, u0, [0, 1])[1, 0] == pytest.approx(np.cos(2), abs=1e-6)
    assert forecast(fit, u0, [0, 1], order=1)[1, 0] == pytest.approx(np.exp(-4))


@pytest.mark.parametrize("boundary", ["periodic", "free"])
def test_a_solution_that_blows_up_ends_with_a_warning(boundary):
    fit = known(1, 1.0, 2.0, {"u^2": 1.0}, boundary, difference=(1, 0))
    with pytest.warns(KernelWarning, match="blew up before t = 1.5"):
        u = forecast(fit, np.ones(4), [0, 0.5, 1.5, 2])
    assert u[1, 0] == pytest.approx(2, rel=1e-5) and u[2:].isnan().all()


def test_growth_gets_a_warning_once_it_matters():
    fit, u0 = known(1, 1.0, 2.0, difference=(-0.25, 0)), np.ones(4)
    forecast(fit, u0, [0, 1])
    with pytest.warns(KernelWarning, match=r"growth rate 1 at .* exp\(5\)"):
        forecast(fit, u0, [0, 5])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": [0, 2, 1]}, "increasing"),
        ({"t": 5.0}, "increasing"),
        ({"v0": 1.0}, "takes no v0"),
        ({"order": 2}, "fitted to an equation of order 1"),
        ({"g": np.ones((3, 6))}, "each of the 2 times"),
        ({"g": lambda t: np.nan}, r"g\(0\) holds NaN"),
        ({"u0": np.ones((2, 3, 6))}, "Reshape u0"),
        ({"cloud": PointCloud(np.arange(6)), "boundary": "free"}, "grids only"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        forecast(known(1, 1.0, 2.0, difference=(1, 0)), **{"u0": np.ones(6), "t": [0, 1]} | change)
