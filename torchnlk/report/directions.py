"""Figures of how a material depends on direction: φ(ξ) as a map, and its long waves."""

import math
from itertools import combinations, product
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchnlk.diagnostics.lattice import lattice_bonds
from torchnlk.diagnostics.profiles import Name
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.pairs import EDGE
from torchnlk.kernel.terms import Term
from torchnlk.report import style
from torchnlk.report.kernels import title

_RINGS = 60
_DOT = 60  # points: the width of a bond's dot, if neighbours were a horizon apart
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
    reach = 1.2 * fit.horizon
    rows = math.ceil(len(kernels) * len(planes) / columns)
    figure = style.canvas(10 if columns > 1 else 5.4, rows * (2.8 if columns > 2 else 4))
    for (term, pair), name in zip(kernels, names, strict=True):
        coefficients = fit.solution.coefficients.flatten(0, 1)[layout.places(term)[pair, :, 0, 0]]
        places = [_places(fit, pair, plane) for plane in planes]
        maps = [_kernel_at(fit, term, coefficients, xi) for xi in places]
        look = style.signed(style.peak(*maps))
        for plane, xi, values in zip(planes, places, maps, strict=True):
            axes = figure.add_subplot(rows, columns, len(figure.axes) // 2 + 1, aspect="equal")
            x, y = xi[list(plane)]
            if fit.solution.shells is None:
                painted: Any = axes.pcolormesh(
                    x, y, values, shading="gouraud", rasterized=True, **look
                )
            else:
                area = (_DOT * fit.geometry().step / fit.horizon) ** 2 / (1 + (columns > 2))
                painted = axes.scatter(x, y, area, values, edgecolors=style.GREY, lw=0.4, **look)
            axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
            style.colour_bar(axes, painted)
            labels = [f"ξ along {'xyz'[axis]}" for axis in plane]
            style.tidy(axes, labels[0], labels[1], title(name, names) or "φ(ξ)")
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
    panels = figure.subplots(1, len(planes), squeeze=False)[0]
    what = "diffusivity" if fit.order == 1 else "speed"
    for axes, plane in zip(panels, planes, strict=True):
        style.zero_line(axes)
        axes.axvline(0, color=style.GREY, linewidth=0.5)
        circle = _circle(fit.ndim, plane)
        speeds = limit.speeds(circle.T)
        for index, (name, speed) in enumerate(speeds.items()):
            x, y = circle[list(plane)] * (speed**2 if fit.order == 1 else speed)
            axes.plot(x, y, color=style.colour(index), label=name * (len(speeds) > 1))
        axes.set_aspect("equal", "datalim")
        style.tidy(axes, "xyz"[plane[0]], "xyz"[plane[1]], f"{what} by direction")
    style.legend(figure)
    return figure


def _places(fit: KernelFit, pair: int, plane: tuple[int, int]) -> np.ndarray:
    """ξ (ndim, ...) in a plane: a lattice's own bonds, or else rings from the shortest bond on."""
    if fit.solution.shells is None:
        radii = np.linspace(float(fit.radii[fit.radii > 0][0]), fit.horizon, _RINGS)
        return np.multiply.outer(_circle(fit.ndim, plane), radii)
    xi = lattice_bonds(fit.geometry(), fit.horizon, fit.solution.layout, pair)
    return xi[:, np.hypot(*xi[list(plane)]) > (1 - EDGE) * np.linalg.norm(xi, axis=0)]


def _kernel_at(fit: KernelFit, term: Term, harmonics: Tensor, xi: np.ndarray) -> np.ndarray:
    flat = torch.from_numpy(xi).flatten(1)
    radial = fit.solution.basis.evaluate(harmonics, flat.norm(dim=0).clamp(max=fit.horizon))
    return (radial * term.angular(flat)).sum(0).reshape(xi.shape[1:]).numpy()


def _circle(ndim: int, plane: tuple[int, int]) -> np.ndarray:
    """Unit vectors (ndim, angles) all around a plane."""
    return np.eye(ndim)[:, plane] @ [np.cos(_ANGLES), np.sin(_ANGLES)]
