"""Whether a run is stable: no mode of the operator grows, and the time step resolves them all."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from torchnlk._checks import spacing
from torchnlk._errors import warn
from torchnlk.kernel.zone import Zone
from torchnlk.nn import apply
from torchnlk.nn.layer import NonlocalLayer, Spacing
from torchnlk.wave.inputs import require_medium

_DENSE_UNKNOWNS = 600
_EDGE_DEPTH = 16  # in stencil radii; a wider grid only moves its edge modes further apart
_REMEDY = "or pass allow_unstable=True (--allow-unstable) to study the growth."


def max_stable_dt(layer: NonlocalLayer, dx: Spacing) -> float:
    """Return the longest stable time step of `simulate`, 2 / max ω.

    The maximum runs over all plane waves and, with boundary="free", the modes bound to an edge.
    No time step cures a kernel with a growing mode, so that gives a warning.
    """
    require_medium(layer)
    stencil = layer.stencil(dx).detach()
    zone = Zone(stencil, layer.groups)
    if mode := zone.growing_mode(spacing(dx, layer.ndim)):
        warn(f"The kernel has a growing mode, {mode}, so no time step is stable.")
    two_distant_edges = [4 * size for size in stencil.shape[2:]]
    edges = _edge_modes(stencil, zone, layer.boundary, two_distant_edges, layer.groups)
    return _step_limit(zone, edges)


def require_stable_run(
    layer: NonlocalLayer, boundary: str, grid: Sequence[int], dx: Spacing, dt: float
) -> None:
    """Raise a ValueError if a mode grows, by itself or through too long a time step."""
    stencil = layer.stencil(dx).detach()
    zone = Zone(stencil, layer.groups)
    if mode := zone.growing_mode(spacing(dx, layer.ndim)):
        raise ValueError(
            f"The kernel is unstable: it has a growing mode, {mode}. "
            f"Fit it with stable=True on a grid with this dx, {_REMEDY}"
        )
    edges = _edge_modes(stencil, zone, boundary, grid, layer.groups)
    if len(edges):
        # Rounding splits a repeated eigenvalue by its square root.
        growth = np.maximum(-edges.real / zone.round_off, abs(edges.imag) / zone.round_off**0.5)
        if growth.max() > abs(edges).max():
            raise ValueError(
                f'The kernel is unstable with boundary="{boundary}": plane waves are stable, but '
                f"the grid's edges add a growing mode with ω² = "
                f"{np.real_if_close(edges[growth.argmax()]):.3g}. Use another boundary, {_REMEDY}"
            )
    limit = _step_limit(zone, edges)
    if dt > limit * (1 + zone.round_off):
        raise ValueError(
            f"dt={dt:.6g} is past the stability limit {limit:.6g} of this kernel and grid. "
            f"Use a shorter step, such as {0.9 * limit:.2g}, {_REMEDY}"
        )


def _step_limit(zone: Zone, edges: np.ndarray) -> float:
    highest = float(edges.real.max(initial=zone.highest()))
    return 2 / math.sqrt(highest) if highest > 0 else math.inf


def _edge_modes(
    stencil: Tensor, zone: Zone, boundary: str, grid: Sequence[int], groups: int
) -> np.ndarray:
    """Return eigenvalues of −L on the grid that include its extremes; none if the zone bounds them.

    The zone does so for periodic grids and for any section of a symmetric operator. "free" is no
    section, but it only removes bonds, which is harmless if none has a negative weight.
    """
    only_springs = stencil.shape[1] == 1 and bool((stencil >= 0).all())
    if boundary == "periodic" or only_springs or (zone.symmetric and boundary != "free"):
        return np.empty(0)
    if boundary == "valid":
        grid = [n - 2 * (size - 1) for n, size in zip(grid, stencil.shape[2:], strict=True)]
        boundary = "zeros"
    grid = [min(n, _EDGE_DEPTH * size) for n, size in zip(grid, stencil.shape[2:], strict=True)]
    table = stencil.cpu().double().flatten(0, 1)
    pick = torch.eye(len(table)).to(table).unflatten(0, stencil.shape[:2])
    operator = apply.bind(pick, table, grid, boundary, groups)
    size = len(stencil) * math.prod(grid)

    def minus_l(rows: np.ndarray) -> np.ndarray:
        fields = torch.from_numpy(rows).reshape(-1, len(stencil), *grid)
        return -operator(fields).numpy().reshape(rows.shape)

    if size <= _DENSE_UNKNOWNS:
        return (np.linalg.eigvalsh if zone.symmetric else np.linalg.eigvals)(minus_l(np.eye(size)))
    if not zone.symmetric:
        warn(
            "The kernel couples its channels asymmetrically, and the grid is too large to rule "
            "out modes that grow at its edges. Only plane waves were checked."
        )
        return np.empty(0)
    # ARPACK's tolerance is relative to each eigenvalue, so shift the lowest away from 0.
    scale = float(table.abs().sum()) * 2 ** len(grid)
    shifted = LinearOperator((size, size), lambda x: minus_l(x) / scale + x, dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    ends = eigsh(shifted, 2, which="BE", v0=start, ncv=40, tol=1e-5, return_eigenvectors=False)
    return (ends - 1) * scale
