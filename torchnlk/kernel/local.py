"""Local terms: pointwise functions of u, each with one free coefficient."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk import _checks
from torchnlk.geometry.core import Geometry
from torchnlk.geometry.grid import Grid

VELOCITY = "u_t"  # known only from trajectories
ADVECTION = "u*u_x"
POWERS = ("1", "u", "u^2", "u^3")
_PROBE = 1e-5  # the step, relative to u, of the difference that linearizes a term


def _advection(u: Tensor, grid: Grid) -> Tensor:
    """(u² / 2)_x, which unlike u u_x is linear in a product and so averages noise out."""
    whole = grid.with_boundary("free") if grid.boundary == "valid" else grid
    return whole.derivative(u.square() / 2, 0)


_FIELDS: dict[str, Callable[[Tensor, Any], Tensor]] = {
    "1": lambda u, _: torch.ones_like(u),
    "u": lambda u, _: u,
    "u^2": lambda u, _: u**2,
    "u^3": lambda u, _: u**3,
    ADVECTION: _advection,
}
LOCAL_TERMS = (*_FIELDS, VELOCITY)


def terms_on(geometry: Geometry | None) -> list[str]:
    """The local terms that a field on this geometry has by itself."""
    line = isinstance(geometry, Grid) and geometry.ndim == 1
    return [name for name in _FIELDS if line or name != ADVECTION]


def resolve_local(local: Any, geometry: Geometry | None) -> tuple[str, ...]:
    """The local terms that a user names, in a list or as "u,u^2"."""
    if isinstance(local, str):
        local = [name.strip() for name in local.split(",") if name.strip()]
    given = list(local) if isinstance(local, Iterable) else [] if local is None else [local]
    names = tuple(_checks.choice("local", name, LOCAL_TERMS) for name in given)
    if len(set(names)) < len(names):
        raise ValueError(f"local={names} holds a term twice. Name each term once.")
    if ADVECTION in names and ADVECTION not in terms_on(geometry):
        raise ValueError(f'The local term "{ADVECTION}" needs a grid in 1-D. Leave it out.')
    return names


def local_field(name: str, u: Tensor, geometry: Geometry) -> Tensor:
    """A local term other than `VELOCITY`, at every point of u (..., *points)."""
    return _FIELDS[name](u, geometry)


def centred_powers(names: tuple[str, ...]) -> tuple[str, ...]:
    """The powers that may be taken of u less a constant, since `names` holds all lower ones.

    The powers of a u that is far from 0, such as a temperature in kelvin, are nearly collinear.
    """
    return tuple(name for p, name in enumerate(POWERS) if set(POWERS[:p]) <= set(names))


def uncentring(names: tuple[str, ...], centre: float) -> np.ndarray:
    """The matrix that takes coefficients with `centred_powers` of u − centre to those of u."""
    matrix = np.eye(len(names))
    for p, name in enumerate(centred_powers(names)):
        for q in range(p) if name in names else ():
            matrix[names.index(POWERS[q]), names.index(name)] = math.comb(p, q) * (-centre) ** (
                p - q
            )
    return matrix


def linearized(
    names: tuple[str, ...], u: Tensor, along: Tensor, geometry: Geometry
) -> tuple[Tensor, Tensor]:
    """The terms at u (samples, ...), and their change `along` a field: (samples, terms, ...)."""
    step = _PROBE * (float(u.square().mean().sqrt()) or 1.0)
    values, moved = (
        torch.stack([local_field(name, at, geometry) for name in names], 1)
        for at in (u, u + step * along)
    )
    return values, (moved - values) / step
