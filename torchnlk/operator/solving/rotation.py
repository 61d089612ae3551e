"""What resists a rigid rotation, as no real solid does: "shear", and interpolation at an edge."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchnlk._errors import warn
from torchnlk.geometry.grid import Grid
from torchnlk.operator.properties import is_vector

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator

# Of the energy of an equal stretch. Bending multiplies it by the square of a beam's slenderness.
_RESISTS = 1e-3


@torch.no_grad()
def warn_if_free_to_rotate(
    operator: "Operator", shape: Sequence[int], held: Tensor | None = None
) -> None:
    """Warn if L resists rotation on a body with a free surface. `held` is (..., *shape)."""
    geometry = operator.geometry
    if not is_vector(operator.layout) or geometry.boundary != "free" or geometry.ndim == 1:
        return
    x = geometry.positions(shape)
    x, extents = x - x.mean(0), np.ptp(x, axis=0)
    depth = np.minimum(x - x.min(0), x.max(0) - x)[:, extents > geometry.step / 2]
    outermost = torch.from_numpy((depth < geometry.step / 2).any(1))
    if held is not None and held.cpu().reshape(-1, len(x))[:, outermost].all():
        return
    if isinstance(geometry, Grid) and operator.quadrature == "interpolated":
        warn(
            'With quadrature="interpolated", a free edge cuts off the interpolation, and then '
            "resists rotation: a slender beam comes out several times too stiff. For a body with "
            'a free surface, fit with quadrature="riemann".'
        )
    if "shear" not in operator.layout.keys:
        return
    axes = np.eye(operator.layout.inputs, geometry.ndim), np.eye(geometry.ndim)
    gradients = [axes[0]] + [
        np.outer(axes[0][:, i], axes[1][j]) - np.outer(axes[0][:, j], axes[1][i])
        for i, j in itertools.combinations(range(geometry.ndim), 2)
    ]
    u = torch.tensor(np.array(gradients) @ x.T).to(operator.coefficients.device)
    u = u.repeat(1, operator.groups, 1).unflatten(2, shape)
    forces = replace(operator, local={}, material=None).bind(shape, u.dtype)(u)
    stretch, *turns = (u * forces * u.new_tensor(geometry.weights(shape))).flatten(1).sum(1).abs()
    if max(turns) > _RESISTS * stretch:
        warn(
            'The "shear" term resists rotation, and this body has a free surface, so parts of it '
            "can turn. It will be too stiff in bending: a slender beam by a factor of ten or more. "
            'For a solid with any Poisson ratio, fit with terms="state" instead.'
        )
