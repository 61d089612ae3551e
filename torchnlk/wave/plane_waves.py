"""Dispersion and group velocity of the discrete operator, on a grid or in a periodic cell."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk._checks import choice
from torchnlk._limits import MAX_BRANCHES, refuse_above
from torchnlk.geometry.cloud import PointCloud
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.operator.physics import FIRST_ORDER, is_vector, require_linear, require_second_order
from torchnlk.operator.symbol import LONG_WAVE, eigenvalues
from torchnlk.wave.inputs import broadcasts, finite_tensor
from torchnlk.wave.medium import Medium

BRANCHES = ("longitudinal", "transverse")

_LONG_WAVE_IN_A_CELL = 1e-3  # k · horizon; a cell's matrix loses digits of ω² like 1 / k²


def dispersion(
    layer: NonlocalLayer,
    k: Any,
    dx: Any = None,
    *,
    direction: Any = None,
    branch: str | None = None,
    cloud: PointCloud | None = None,
) -> Tensor:
    """Return ω² of the plane waves of wavenumbers `k`; differentiable.

    The waves run on an unbounded grid, or on a periodic cloud, which goes where `dx` goes. The
    result is shaped like `k`, with a last axis if there are several branches: one for each channel
    and each point of a cell, by rising real part. It is complex if any ω² is, as with drift.

    Args:
        direction: of the waves, (ndim,) or (*k.shape, ndim), of any length. By default the first
            axis.
        branch: for a vector field, only the "longitudinal" wave, which moves most nearly along
            `direction`, or the "transverse" one, the slower of two in 3-D.
    """
    k, branches, dtype = _prepare(Medium.checked(layer, dx, cloud), k, direction, branch)
    return _finish(branches(k), dtype)


def group_velocity(
    layer: NonlocalLayer,
    k: Any,
    dx: Any = None,
    *,
    direction: Any = None,
    branch: str | None = None,
    cloud: PointCloud | None = None,
) -> Tensor:
    """Return dω/dk along `direction`, shaped like `dispersion`; NaN where the wave grows.

    At k = 0 it is the speed of long waves.
    """
    medium = Medium.checked(layer, dx, cloud)
    require_second_order(layer.layout, "group_velocity", FIRST_ORDER)
    k, branches, dtype = _prepare(medium, k, direction, branch)
    # A central difference gives many digits, and unlike autograd it works in every grad mode.
    if isinstance(medium.geometry, PointCloud):
        least = _LONG_WAVE_IN_A_CELL / layer.horizon
        k = torch.where(k.abs() < least, k.new_tensor(least).copysign(k), k)
        step = 1e-3 * k.abs().clamp(max=1 / layer.horizon)
    else:
        k = torch.where(k == 0, LONG_WAVE / max(medium.geometry.spacing), k)
        step = 1e-5 * k.abs().clamp(max=1 / max(layer.horizon, *medium.geometry.spacing))
    below, squared, above = branches(torch.stack([k - step, k, k + step]))
    speed = (above - below).real / (4 * step[..., None] * squared.real.sqrt())
    return _finish(torch.where(squared == squared.real, speed, math.nan), dtype)


def _prepare(
    medium: Medium, k: Any, direction: Any, branch: str | None
) -> tuple[Tensor, Callable[[Tensor], Tensor], torch.dtype]:
    """Return k in float64, the map from it to ω² (*k.shape, branches), and the result's dtype."""
    layer = medium.layer
    require_linear(layer.layout, "Dispersion", "Run a small wave, and measure its frequency.")
    if branch is not None:
        _check_branch(layer, branch)
    k = finite_tensor("k", k)
    dtype = torch.promote_types(k.dtype, layer.weight.dtype)
    k = k.to(layer.weight.device, torch.float64)
    unit = _unit_vectors(direction, (*k.shape, layer.ndim)).to(k)
    solve = _in_cell if isinstance(medium.geometry, PointCloud) else _on_grid

    def branches(k: Tensor) -> Tensor:
        along = unit.expand(*k.shape, -1).reshape(-1, layer.ndim)
        values = solve(medium, k.reshape(-1, 1) * along, along, branch)
        return values.gather(1, values.real.argsort()).reshape(*k.shape, values.shape[1])

    return k, branches, dtype


def _on_grid(medium: Medium, vectors: Tensor, along: Tensor, branch: str | None) -> Tensor:
    groups = medium.layer.groups
    symbol = medium.symbol.map(lambda part: part.double().unflatten(0, (groups, -1)))
    matrices = symbol.at(vectors * vectors.new_tensor(medium.rule.spacing))
    if branch is not None:
        return _polarized(matrices[0].movedim(-1, 0), symbol.symmetric, np.ones(1), along, branch)
    symmetric = symbol.real and (symbol.even.shape[1] == 1 or symbol.symmetric)
    return eigenvalues(matrices, symmetric).movedim(0, 1).flatten(1)


def _in_cell(medium: Medium, vectors: Tensor, along: Tensor, branch: str | None) -> Tensor:
    cloud = medium.geometry
    assert isinstance(cloud, PointCloud)
    if cloud.cell is None:
        raise ValueError(
            "A cloud without a cell has no plane waves. Pass a periodic PointCloud(cell=...), or "
            "the dx of a grid on which to lay the kernel."
        )
    size = len(cloud) * medium.layer.in_channels
    remedy = "Pass a smaller cell of the same crystal."
    refuse_above(MAX_BRANCHES, size, "branches", 64.0 * size**2, remedy)
    stiffness, values = medium.stiffness, [torch.empty(0, 1 if branch else size).double()]
    for vector, unit in zip(vectors.split(1), along.cpu().split(1), strict=True):
        if not len(vector):
            break
        matrix = stiffness.at(vector[0])[None]
        if branch is None:
            values.append(eigenvalues(matrix, stiffness.symmetric))
        else:
            values.append(_polarized(matrix, stiffness.symmetric, cloud.volumes, unit, branch))
    return torch.cat(values).to(vectors.device)


def _polarized(
    matrices: Tensor, symmetric: bool, volumes: np.ndarray, along: Tensor, branch: str
) -> Tensor:
    """The eigenvalue (waves, 1) of the mode that moves a whole cell most as the branch asks."""
    values, modes = (torch.linalg.eigh if symmetric else torch.linalg.eig)(matrices)
    modes = modes.detach().unflatten(1, (len(volumes), -1))
    motion = torch.einsum("wxam,x->wam", modes, torch.tensor(np.sqrt(volumes)).to(modes))
    share = torch.einsum("wam,wa->wm", motion, along.to(motion)).abs().square()
    if branch == "longitudinal":
        return values.gather(1, share.argmax(1, keepdim=True))
    across = motion.abs().square().sum(1) - share
    values = values.gather(1, across.topk(along.shape[1] - 1).indices)
    return values.gather(1, values.real.argmin(1, keepdim=True))


def _check_branch(layer: NonlocalLayer, branch: str) -> None:
    choice("branch", branch, BRANCHES)
    if not is_vector(layer.layout) or layer.groups > 1:
        raise ValueError(
            f'branch="{branch}" needs a vector field, under the "bond" or "shear" term. Leave it '
            "out to get every branch."
        )
    if branch == "transverse" and layer.ndim == 1:
        raise ValueError('There is no transverse wave in 1-D. Use branch="longitudinal".')


def _unit_vectors(direction: Any, shape: tuple[int, ...]) -> Tensor:
    if direction is None:
        return torch.eye(shape[-1])[0]
    direction = torch.atleast_1d(finite_tensor("direction", direction)).double()
    length = direction.norm(dim=-1, keepdim=True)
    if direction.shape[-1] != shape[-1] or not broadcasts(direction.shape, shape) or 0 in length:
        raise ValueError(
            f"direction has shape {tuple(direction.shape)} or a length of zero. Pass one nonzero "
            f"vector with {shape[-1]} components, or one for each k."
        )
    return direction / length


def _finish(values: Tensor, dtype: torch.dtype) -> Tensor:
    if values.is_complex() and values.imag.any():
        return values.to(dtype.to_complex()).squeeze(-1)
    return values.real.to(dtype).squeeze(-1)
