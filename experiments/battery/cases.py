"""The kinds of case. Each turns a scene and a noise level into data, and says what may be said."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from experiments import family
from experiments.battery import plates
from experiments.battery.scenes import KERNELS, Case, Scene, bond, difference, rms, smoothed


@dataclass(frozen=True)
class Kind:
    """`causes` are the checks that name the fault. A sound kind has none.

    A fit may also mend a fault by itself, and then needs no warning.
    """

    make: Callable[[Scene, float], Case]
    causes: tuple[str, ...]
    ndim: int
    quiet: bool  # whether it also comes without noise
    unseen: bool  # whether it was kept out of the tuning
    frames: bool


KINDS: dict[str, Kind] = {}


def kind(
    *causes: str, ndim: int = 0, quiet: bool = True, unseen: bool = False, frames: bool = False
) -> Callable:
    def register(make: Callable[[Scene, float], Case]) -> Callable:
        KINDS[make.__name__.replace("_", " ")] = Kind(make, causes, ndim, quiet, unseen, frames)
        return make

    return register


def draw(name: str, kernels: str, seed: int, nsr: float) -> tuple[Scene, Case]:
    """The case of that kind, from the set of `kernels` "tune" or "score"."""
    rng = np.random.default_rng([seed, int(1000 * nsr), *f"{name} {kernels}".encode()])
    scene = Scene.draw(rng, KERNELS[kernels], KINDS[name].ndim)
    return scene, KINDS[name].make(scene, nsr)


def noisy(scene: Scene, case: Case, nsr: float, shape: np.ndarray | float = 1.0) -> Case:
    """Add white noise to f, or without one, a tenth as much to the frames."""
    if case.f is None:
        return noisy_u(scene, case, nsr / 10)
    noise = shape * scene.rng.standard_normal(case.f.shape)
    return replace(case, f=case.f + nsr * rms(case.f) * noise / rms(noise))


def noisy_u(scene: Scene, case: Case, nsr: float) -> Case:
    return replace(case, u=case.u + nsr * rms(case.u) * scene.rng.standard_normal(case.u.shape))


def wave(scene: Scene) -> np.ndarray:
    """One period along a random axis of the grid."""
    values = np.sin(2 * np.pi * (np.arange(scene.points) / scene.points + scene.rng.random()))
    return values.reshape(-1, *[1] * int(scene.rng.integers(scene.ndim)))


def added(case: Case, part: np.ndarray, share: float) -> Case:
    return replace(case, f=case.f + share * rms(case.f) / rms(part) * part)


@kind()
def plain(scene: Scene, nsr: float) -> Case:
    return noisy(scene, scene.continuous(), nsr)


@kind(ndim=3)
def three_dimensions(scene: Scene, nsr: float) -> Case:
    return plain(replace(scene, samples=2), nsr).changed(quadrature="interpolated")


@kind()
def one_sample(scene: Scene, nsr: float) -> Case:
    return plain(
        replace(scene, samples=1, points=scene.points * (3 if scene.ndim == 1 else 1)), nsr
    )


@kind()
def estimated_horizon(scene: Scene, nsr: float) -> Case:
    return plain(scene, nsr).changed(horizon=None)


@kind(quiet=False)
def uneven_noise(scene: Scene, nsr: float) -> Case:
    case = scene.continuous()
    by_sample = scene.rng.uniform(0.2, 2, (scene.samples, *[1] * (1 + scene.ndim)))
    shapes = [np.abs(case.f), np.exp(1.2 * wave(scene)), by_sample]
    return noisy(scene, case, nsr, shapes[scene.rng.integers(3)])


@kind(quiet=False)
def noise_in_u(scene: Scene, nsr: float) -> Case:
    scene = replace(scene, inputs="smooth")
    return noisy_u(scene, plain(scene, nsr), scene.rng.uniform(0.01, 0.05))


@kind()
def edges(scene: Scene, nsr: float) -> Case:
    u, boundary = scene.fields(), str(scene.rng.choice(["zeros", "free"]))
    f = scene.lattice_sum(u, difference, boundary)
    return noisy(scene, scene.case(u, f, boundary=boundary), nsr)


@kind(ndim=2)
def bonds(scene: Scene, nsr: float) -> Case:
    u = scene.fields(2)
    case = scene.case(u, scene.lattice_sum(u, bond, "free"), boundary="free", terms="bond")
    return noisy(scene, case, nsr)


@kind(ndim=2)
def cloud(scene: Scene, nsr: float) -> Case:
    periodic = bool(scene.rng.integers(2))
    if scene.rng.integers(2):
        return noisy(scene, scene.cloud(difference, 1, periodic), nsr)
    return noisy(scene, scene.cloud(bond, 2, periodic).changed(terms="bond"), nsr)


@kind(ndim=2)
def noise_in_u_on_a_mesh(scene: Scene, nsr: float) -> Case:
    return noisy_u(scene, noisy(scene, scene.mesh(), nsr), scene.rng.uniform(0.02, 0.1))


@kind()
def with_local_term(scene: Scene, nsr: float) -> Case:
    case = scene.continuous()
    return noisy(scene, added(case, case.u**2, 0.4), nsr).changed(local="u^2")


@kind(ndim=1, frames=True)
def trajectory(scene: Scene, nsr: float) -> Case:
    return noisy(scene, scene.trajectory(int(scene.rng.integers(1, 3))), nsr)


@kind(ndim=1)
def compact_waves(scene: Scene, nsr: float) -> Case:
    """The paper's kind of data: a few sines that end abruptly."""
    support, drawn = scene.rng.uniform(2, 7), scene
    kernel = family.scaled(lambda t: drawn.kernel(t * drawn.support), support)
    scene = replace(scene, kernel=kernel, support=support, dx=scene.rng.uniform(0.05, 0.1))
    u, f = family.compact(kernel, support, scene.dx, scene.rng)
    return noisy(scene, scene.case(u[:, None], f[:, None]), nsr)


@kind(ndim=3)
def three_spacings(scene: Scene, nsr: float) -> Case:
    dx = scene.support / scene.rng.uniform(1.8, 3) * scene.rng.uniform(0.85, 1.15, 3)
    points = np.indices((9, 8, 5)).reshape(3, -1).T * dx
    r = np.linalg.norm(points[:, None] - points, axis=-1)
    weights = scene.kernel(r) * dx.prod()
    u = smoothed(scene.rng.standard_normal((4, 1, 9, 8, 5)), scene.rng.uniform(0.3, 1), 3)
    f = u.reshape(4, -1) @ (weights - np.diag(weights.sum(1)))
    return noisy(scene, scene.case(u, f.reshape(u.shape), dx=tuple(dx), boundary="free"), nsr)


@kind(ndim=1)
def singular_kernel(scene: Scene, nsr: float) -> Case:
    kernel = family.scaled(lambda t: t**-1.5, scene.support)
    return plain(replace(scene, kernel=kernel), nsr)


@kind(ndim=1, quiet=False)
def unlike_channels(scene: Scene, nsr: float) -> Case:
    scene = replace(scene, inputs="smooth")
    u = scene.fields(2)
    case = noisy_u(scene, noisy(scene, scene.case(u, scene.filtered(u, scene.symbol())), nsr), 0.03)
    units = np.array([[1], [1000]])
    return replace(case, u=case.u * units, f=case.f * units)


@kind(ndim=1, quiet=False)
def noisy_solutions(scene: Scene, nsr: float) -> Case:
    kernel = scene.kernel
    scene = replace(scene, kernel=lambda r: np.abs(kernel(r)), inputs="smooth")
    scene = replace(scene, points=min(scene.points, 400))
    f, unit = scene.fields(), np.eye(scene.points)[:, None]
    u = f @ np.linalg.inv(scene.lattice_sum(unit, difference, "zeros")[:, 0])
    return noisy_u(scene, scene.case(u, f, boundary="zeros"), 0.01)


@kind(ndim=2)
def elastic_plate(scene: Scene, nsr: float) -> Case:
    return noisy(scene, plates.loaded(scene.rng, plates.isotropic(scene.rng.uniform(0, 0.45))), nsr)


@kind(ndim=1, quiet=False, frames=True)
def frames_in_kelvin(scene: Scene, nsr: float) -> Case:
    case = noisy(scene, scene.trajectory(1, np.array(0.2)), nsr / 5)
    return replace(case, u=case.u + 293).changed(local="1,u")


@kind(ndim=1, quiet=False, frames=True)
def frames_in_counts(scene: Scene, nsr: float) -> Case:
    case = scene.trajectory(1)
    return replace(case, u=np.round(25 * case.u / case.u.std()))


@kind(ndim=1, frames=True)
def short_record_of_waves(scene: Scene, nsr: float) -> Case:
    return noisy(scene, scene.trajectory(2, count=14), nsr / 5).changed(order=None)


@kind(ndim=1, quiet=False, frames=True)
def offset_per_pixel(scene: Scene, nsr: float) -> Case:
    case = noisy(scene, scene.trajectory(1), nsr / 5)
    return replace(case, u=case.u + 0.02 * rms(case.u) * scene.rng.standard_normal(scene.points))


@kind(ndim=2, unseen=True)
def masked_f(scene: Scene, nsr: float) -> Case:
    case = plain(scene, nsr)
    return case.changed(mask=smoothed(scene.rng.standard_normal(case.f.shape), 3, 2) > -0.3)


@kind(quiet=False, unseen=True)
def heavy_tailed_noise(scene: Scene, nsr: float) -> Case:
    case = scene.continuous()
    return added(case, scene.rng.laplace(size=case.f.shape), nsr)


@kind("direction", ndim=2)
def preferred_direction(scene: Scene, nsr: float) -> Case:
    angle, depth = scene.rng.uniform(0, np.pi), scene.rng.uniform(0.4, 1)

    def g(u_x: np.ndarray, u_y: np.ndarray, e: np.ndarray) -> np.ndarray:
        return (1 + depth * np.cos(2 * (np.arctan2(e[1], e[0]) - angle))) * (u_y - u_x)

    if scene.rng.integers(3) == 0:
        return noisy(scene, scene.cloud(g), nsr)
    u = scene.fields()
    return noisy(scene, scene.case(u, scene.lattice_sum(u, g)), nsr)


@kind("drift", "shift")
def drift(scene: Scene, nsr: float) -> Case:
    u, depth = scene.fields(), scene.rng.uniform(0.3, 0.8)
    if scene.rng.integers(3) == 0:
        case = scene.continuous()
        return noisy(scene, added(case, np.gradient(case.u, axis=-1), depth / 2), nsr)
    f = scene.lattice_sum(u, lambda u_x, u_y, e: (1 + depth * e[0]) * (u_y - u_x))
    return noisy(scene, scene.case(u, f), nsr)


@kind("shift", "drift")
def shifted_f(scene: Scene, nsr: float) -> Case:
    case = plain(scene, nsr)
    return replace(case, f=np.roll(case.f, scene.rng.choice([-2, -1, 1, 3]), -1))


@kind("bond", ndim=2)
def vectors_as_channels(scene: Scene, nsr: float) -> Case:
    if scene.rng.integers(3) == 0:
        return noisy(scene, scene.cloud(bond, 2), nsr)
    return bonds(scene, nsr).changed(terms="difference")


@kind("space")
def varies_in_space(scene: Scene, nsr: float) -> Case:
    case, change = scene.continuous().changed(boundary="periodic"), wave(scene)
    change = np.sign(change) if scene.rng.integers(2) else change
    return noisy(scene, replace(case, f=case.f * (1 + scene.rng.uniform(0.25, 0.6) * change)), nsr)


@kind("sample")
def odd_sample(scene: Scene, nsr: float) -> Case:
    case, odd = scene.continuous(), int(scene.rng.integers(scene.samples))
    f = case.f.copy()
    if scene.rng.integers(2):
        f[odd] *= scene.rng.choice([-1, 0.5, 1.6, 3])
    else:
        f[odd] = scene.filtered(case.u[odd], scene.symbol(lambda r: scene.kernel(2 * r)))
    return noisy(scene, replace(case, f=f, truth={"sample": odd}), nsr)


@kind("nonlinear", "local")
def nonlinear_response(scene: Scene, nsr: float) -> Case:
    u, stiffening = scene.fields(), scene.rng.uniform(0.15, 0.5)
    integrands = [
        lambda u_x, u_y, e: (u_y - u_x) + stiffening * (u_y - u_x) ** 3,
        lambda u_x, u_y, e: np.sin(u_y - u_x),
        lambda u_x, u_y, e: (u_y - u_x) + stiffening * (u_y**2 - u_x**2),
    ]
    f = scene.lattice_sum(u, integrands[scene.rng.integers(3)])
    return noisy(scene, scene.case(u, f), nsr)


@kind("local")
def missing_local_term(scene: Scene, nsr: float) -> Case:
    case = scene.continuous()
    part = case.u ** scene.rng.integers(4) * scene.rng.choice([-1, 1])
    return noisy(scene, added(case, part, scene.rng.uniform(0.2, 0.6)), nsr)


@kind("boundary")
def wrong_boundary(scene: Scene, nsr: float) -> Case:
    true, told = map(str, scene.rng.permutation(["zeros", "free", "periodic"])[:2])
    u = scene.fields()
    f = scene.lattice_sum(u, difference, true)
    if true == "periodic" and scene.rng.integers(2):  # a part of a larger field
        part = (..., *[slice(3 * scene.points // 4)] * scene.ndim)
        u, f, told = u[part], f[part], str(scene.rng.choice(["zeros", "free", "periodic"]))
    return noisy(scene, scene.case(u, f, boundary=told), nsr)


@kind("horizon")
def short_horizon(scene: Scene, nsr: float) -> Case:
    r = np.linspace(0, scene.support, 200)[1:]
    weight = np.cumsum(np.abs(scene.kernel(r)) * r ** (scene.ndim - 1))
    horizon = r[np.searchsorted(weight, scene.rng.uniform(0.6, 0.8) * weight[-1])]
    return plain(scene, nsr).changed(horizon=max(horizon, 2.01 * scene.dx))


@kind("quadrature", ndim=3)
def coarse_riemann_sum(scene: Scene, nsr: float) -> Case:
    kernel, support = scene.kernel, scene.support
    top = np.abs(kernel(np.linspace(0.3, 1, 20) * support)).max()
    jumps = replace(scene, kernel=lambda r: (r <= support) * (top + 0.3 * kernel(r)), samples=2)
    return plain(replace(jumps, inputs="smooth"), nsr / 10).changed(horizon=support)


@kind("irregular", ndim=2)
def integral_on_a_mesh(scene: Scene, nsr: float) -> Case:
    return noisy(scene, scene.mesh(integral=True), nsr)


@kind("outliers")
def outliers(scene: Scene, nsr: float) -> Case:
    case = plain(scene, nsr)
    hit = scene.rng.random(case.f.shape) < scene.rng.uniform(0.003, 0.02)
    spikes = scene.rng.uniform(10, 30) * rms(case.f) * scene.rng.standard_normal(case.f.shape)
    return replace(case, f=case.f + hit * spikes)


@kind("correlated", quiet=False)
def correlated_noise_in_f(scene: Scene, nsr: float) -> Case:
    case = scene.continuous()
    noise = smoothed(scene.rng.standard_normal(case.f.shape), scene.rng.uniform(1, 5), scene.ndim)
    return added(case, noise, nsr)


@kind("noise_u", "correlated")
def correlated_noise_in_u(scene: Scene, nsr: float) -> Case:
    case = plain(replace(scene, inputs="smooth"), nsr / 3)
    noise = smoothed(scene.rng.standard_normal(case.u.shape), scene.rng.uniform(0.7, 2), scene.ndim)
    return replace(case, u=case.u + scene.rng.uniform(0.02, 0.1) * noise)


@kind("unexplained", "sample")
def unrelated_f(scene: Scene, nsr: float) -> Case:
    case = plain(scene, nsr)
    return replace(case, f=np.roll(case.f, 1, 0))


@kind("local", "drift", "shift", ndim=1, frames=True)
def trajectory_lacks_a_term(scene: Scene, nsr: float) -> Case:
    if scene.rng.integers(2):
        return noisy(scene, scene.trajectory(2, np.array(scene.rng.uniform(0.1, 0.4))), nsr)
    k = np.fft.fftfreq(scene.points) * scene.support / scene.dx
    return noisy(scene, scene.trajectory(1, 0.3j * np.tanh(k)), nsr)


@kind("order", ndim=1, frames=True)
def wrong_order_in_time(scene: Scene, nsr: float) -> Case:
    order = int(scene.rng.integers(1, 3))
    return noisy(scene, scene.trajectory(order).changed(order=3 - order), nsr)


@kind("direction", ndim=2)
def plate_with_fibres(scene: Scene, nsr: float) -> Case:
    angle = scene.rng.choice([0, np.pi / 2, scene.rng.uniform(0, np.pi)])
    stiffness = plates.isotropic(0.3) + scene.rng.uniform(1, 4) * plates.fibres(angle)
    return noisy(scene, plates.loaded(scene.rng, stiffness), nsr)


@kind("space", ndim=2)
def plate_with_an_inclusion(scene: Scene, nsr: float) -> Case:
    x = np.indices((plates.SIDE,) * 2).T / plates.SIDE - scene.rng.uniform(0.35, 0.65, 2)
    disc = np.linalg.norm(x, axis=-1) < scene.rng.uniform(0.12, 0.22)
    material = np.where(disc, scene.rng.uniform(3, 10), 1)
    return noisy(scene, plates.loaded(scene.rng, plates.isotropic(0.3), material), nsr)


@kind("local", ndim=1, frames=True)
def undeclared_decay(scene: Scene, nsr: float) -> Case:
    case = scene.trajectory(1, np.array(scene.rng.uniform(0.1, 0.4)))
    return noisy(scene, case, nsr / 5).changed(order=None)


@kind("noise_u", "correlated", ndim=1, quiet=False, frames=True)
def noise_correlated_in_time(scene: Scene, nsr: float) -> Case:
    case = scene.trajectory(int(scene.rng.integers(1, 3)))
    noise = ndimage.gaussian_filter1d(scene.rng.standard_normal(case.u.shape), 2, 0)
    return replace(
        case, u=case.u + scene.rng.uniform(0.03, 0.25) * rms(case.u) / rms(noise) * noise
    )


@kind("sensors", "outliers", ndim=1, frames=True)
def dead_sensors(scene: Scene, nsr: float) -> Case:
    case = noisy(scene, scene.trajectory(int(scene.rng.integers(1, 3))), nsr / 5)
    case.u[..., scene.rng.choice(scene.points, 3)] = 0
    return case


@kind("space", ndim=2, unseen=True)
def layered_plate(scene: Scene, nsr: float) -> Case:
    layers = np.sin(np.arange(plates.SIDE) * scene.rng.uniform(0.2, 0.5)) > 0
    material = np.tile(1 + scene.rng.uniform(1, 3) * layers, (plates.SIDE, 1))
    return noisy(scene, plates.loaded(scene.rng, plates.isotropic(0.25), material), nsr)


@kind("direction", ndim=3, unseen=True)
def wrong_spacing(scene: Scene, nsr: float) -> Case:
    case = plain(replace(scene, samples=2), nsr)
    return case.changed(dx=(scene.dx, scene.dx, scene.rng.uniform(1.3, 1.6) * scene.dx))


@kind("nonlinear", "local", unseen=True)
def saturated_f(scene: Scene, nsr: float) -> Case:
    case = scene.continuous()
    most = scene.rng.uniform(0.8, 1.5) * rms(case.f)
    return noisy(scene, replace(case, f=case.f.clip(-most, most)), nsr)


@kind("horizon", ndim=2, unseen=True)
def short_horizon_on_a_cloud(scene: Scene, nsr: float) -> Case:
    horizon = short_horizon(scene, 0).options["horizon"]
    return noisy(scene, scene.cloud(bond, 2), nsr).changed(terms="bond", horizon=horizon)
