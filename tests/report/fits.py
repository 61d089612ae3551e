"""Small fits of each kind that the verdict and the report must describe."""

import functools

import numpy as np
import torch

import torchnlk as nlk


@functools.cache
def fitted(grid=(120,), channels=(1, 1), sign=1, **options):
    """A fit to the constant kernel `sign` with 5% of noise, and a tenth of f missing."""
    random = np.random.default_rng(0)
    layer = nlk.NonlocalLayer(*channels, horizon=0.4, ndim=len(grid), dtype=torch.float64)
    layer.set_kernel(lambda r: sign + 0 * r)
    u = random.standard_normal((2, channels[0], *grid))
    f = layer(torch.from_numpy(u), 0.1).detach().numpy()
    f = f + 0.05 * f.std() * random.standard_normal(f.shape)
    mask = random.random(grid) > 0.1
    return nlk.fit_kernel(u, f, dx=0.1, horizon=0.4, ndim=len(grid), mask=mask, **options)


@functools.cache
def blind():
    """One frequency in u determines one moment of the kernel and none of its values."""
    u = np.sin(0.05 * np.arange(400))
    f = -0.5 * u + 0.01 * np.random.default_rng(0).standard_normal(400)
    return nlk.fit_kernel(u, f, dx=0.05, horizon=2)


@functools.cache
def crystal(labels=("Cl", "Na")):
    """A checkerboard of two species, with springs of stiffness 1 / r² and 2% of noise."""
    random = np.random.default_rng(0)
    points = np.argwhere(np.ones((6, 6)))
    species = np.array(labels)[points.sum(1) % 2]
    xi = (points[None] - points[:, None] + 3) % 6 - 3.0
    r2 = (xi**2).sum(-1) + 99 * np.eye(36)
    u = random.standard_normal((6, 36, 2))
    stretch = np.einsum("xya,sxya->sxy", xi, u[:, None] - u[:, :, None])
    f = np.einsum("xy,xya,sxy->sax", (r2 < 4.5) / r2**2, xi, stretch)
    f += 0.02 * f.std() * random.standard_normal(f.shape)
    cloud = nlk.PointCloud(points, cell=[6, 6], species=species)
    return nlk.fit_kernel(u.transpose(0, 2, 1), f, cloud=cloud, horizon=2.1, terms="bond,shear")


@functools.cache
def fibres(horizon, graded=False):
    """A periodic sheet of unit spacing with φ = 1 + 0.8 sin 2θ, summed bond by bond."""
    random = np.random.default_rng(0)
    u, f = random.standard_normal((3, 24, 24)), 0
    a = 2 + np.cos(np.pi * np.arange(24) / 12) * np.ones((24, 1)) if graded else np.ones((24, 24))
    for xi in np.argwhere(np.ones((17, 17))) - 8:
        if 0 < xi @ xi <= horizon**2:
            weight = (1 + 1.6 * xi.prod() / (xi @ xi)) * (a + np.roll(a, -xi, (0, 1))) / 2
            f = f + weight * (np.roll(u, -xi, (1, 2)) - u)
    f = f + 0.002 * f.std() * random.standard_normal(f.shape)
    options = {"harmonics": 2, "material": a if graded else None, "noise_u": 0}
    return nlk.fit_kernel(u, f, dx=1, ndim=2, horizon=horizon, boundary="periodic", **options)


def squared(u_x, u_y, xi):
    return u_y**2 - u_x**2


@functools.cache
def of_terms(*terms, ndim=1):
    """A fit of these terms, each with the kernel exp(−r), and of the local term u."""
    random = np.random.default_rng(0)
    options = {"horizon": 0.8, "ndim": ndim, "boundary": "periodic", "terms": terms}
    layer = nlk.NonlocalLayer(**options, dtype=torch.float64)
    for term in terms:
        layer.set_kernel(lambda r: (-r).exp(), term)
    u = random.standard_normal((4, 1, *[(100, 20)[ndim - 1]] * ndim))
    f = layer(torch.from_numpy(u), 0.1).detach().numpy()
    f = f + 0.01 * f.std() * random.standard_normal(f.shape)
    local = () if "convolution" in terms else ("u",)
    return nlk.fit_kernel(u, f - 0.5 * u * len(local), dx=0.1, noise_u=0, local=local, **options)


def decay(k):
    """−L on a wave, for φ = 4 exp(−(r / 0.3)²) summed on a grid of spacing 0.1."""
    r = 0.1 * np.arange(1, 10)
    return 0.2 * (1 - np.cos(np.multiply.outer(k, r))) @ (4 * np.exp(-((r / 0.3) ** 2)))


@functools.cache
def trajectory(order):
    """A fit to exact waves or diffusion under `decay`, with 1% of noise."""
    random = np.random.default_rng(0)
    k, t = 2 * np.pi * np.fft.rfftfreq(128, 0.1), 0.03 * np.arange(120)[:, None, None]
    start = np.fft.rfft(random.standard_normal((3, 128))) * (k < 14)
    u = np.fft.irfft(start * (np.exp(-decay(k) * t) if order == 1 else np.cos(decay(k) ** 0.5 * t)))
    u += 0.01 * u.std() * random.standard_normal(u.shape)
    return nlk.fit_trajectories(u, dt=0.03, dx=0.1, horizon=0.9, boundary="periodic", order=order)
