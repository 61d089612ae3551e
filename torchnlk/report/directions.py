"""Figures of how a material depends on direction: φ(ξ) as a map, and its long waves."""

import math
from itertools import combinations, product

import numpy as np
import torch
from matplotlib.figure import Figure

from torchnlk.diagnostics.profiles import Name
from torchnlk.fitting.result import KernelFit
from torchnlk.report import style
from torchnlk.report.kernels import title

_PIXELS = 200  # along each side of a map
_RING = 0.025  # half the width of a shell on a map, in horizons
_MOST_MAPS = 6
_ANGLES = np.linspace(0, 2 * np.pi, 181)


def map_figure(fit: KernelFit) -> Figure | None:
    """φ(ξ) of each term and pair of species, in the first channel; in 3-D, on three planes."""
    layout = fit.solution.layout
    if not layout.harmonics:
        return None
    planes = list(combinations(range(fit.ndim), 2))
    kernels = list(product(layout.terms, range(len(layout.pairs))))[: _MOST_MAPS // len(planes)]
    names = [Name(term.name, layout.pairs[pair]) for term, pair in kernels]
    columns = min(len(kernels) * len(planes), 3)
    rows = math.ceil(len(kernels) * len(planes) / columns)
    figure = style.canvas(10 if columns > 1 else 5.4, rows * (2.8 if columns > 2 else 4))
    along = np.linspace(-fit.horizon, fit.horizon, _PIXELS)
    across, up = (part.ravel() for part in np.meshgrid(along, along))
    r, seen = _seen_radii(fit, np.hypot(across, up))
    for (term, pair), name in zip(kernels, names, strict=True):
        coefficients = fit.solution.coefficients.flatten(0, 1)[layout.places(term)[pair, :, 0, 0]]
        radial, maps = fit.solution.basis.evaluate(coefficients, torch.from_numpy(r)), []
        for plane in planes:
            xi = np.eye(fit.ndim)[:, plane] @ [across, up]
            maps.append((radial * term.angular(torch.from_numpy(xi))).sum(0).numpy() * seen)
        for plane, values in zip(planes, maps, strict=True):
            axes = figure.add_subplot(rows, columns, len(figure.axes) // 2 + 1)
            look = style.signed(style.peak(*maps)) | {"origin": "lower", "interpolation": "none"}
            extent = (along[0], along[-1], along[0], along[-1])
            opaque = seen.reshape(_PIXELS, -1).astype(float)
            image = axes.imshow(values.reshape(_PIXELS, -1), extent=extent, alpha=opaque, **look)
            style.colour_bar(axes, image)
            x, y = (f"ξ along {'xyz'[axis]}" for axis in plane)
            style.tidy(axes, x, y, title(name, names) or "φ(ξ)")
    return figure


def speed_figure(fit: KernelFit) -> Figure | None:
    """The speeds of long waves, or the diffusivity, by direction. None if all are alike."""
    limit = fit.limit
    if limit is None or not limit.seen or fit.ndim == 1:
        return None
    if limit.isotropic and not fit.solution.layout.harmonics:
        return None
    planes = list(combinations(range(fit.ndim), 2))
    figure = style.canvas(10 if len(planes) > 1 else 5.4, 3.6 if len(planes) > 1 else 4)
    circle = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
    panels = figure.subplots(1, len(planes), sharex=True, sharey=True, squeeze=False)[0]
    what = "diffusivity" if fit.order == 1 else "speed"
    for axes, plane in zip(panels, planes, strict=True):
        style.zero_line(axes)
        axes.axvline(0, color=style.GREY, linewidth=0.5)
        speeds = limit.speeds((np.eye(fit.ndim)[:, plane] @ circle).T)
        for index, (name, speed) in enumerate(speeds.items()):
            x, y = circle * (speed**2 if fit.order == 1 else speed)
            axes.plot(x, y, color=style.colour(index), label=name * (len(speeds) > 1))
        axes.set_aspect("equal")
        style.tidy(axes, "xyz"[plane[0]], "xyz"[plane[1]], f"{what} by direction")
    style.legend(figure)
    return figure


def _seen_radii(fit: KernelFit, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The radius to show at each of these, and whether the data has bonds of about that length."""
    radii = fit.radii.numpy()
    radii = radii[radii > 0]
    if fit.solution.shells is None:
        return r, (r >= radii[0]) & (r <= fit.horizon)
    nearest = radii[abs(r[:, None] - radii).argmin(1)]
    return nearest, abs(r - nearest) < _RING * fit.horizon
