"""The frequencies of plane waves: every branch of a grid or a cell, or the acoustic ones alone."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnlk._limits import MAX_BRANCHES, refuse_above
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.interior import interior
from torchnlk.operator.properties import is_vector
from torchnlk.operator.spectral.bulk import Bulk
from torchnlk.operator.spectral.symbol import eigenvalues

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator

_NEW = 1e-5  # a trial field with less than this share outside the others adds nothing
_VALUES = 2**20  # of the matrices that are formed at once


class Acoustic(NamedTuple):
    """One branch: the real part of ω² (waves,), and the `slopes` of those at some places."""

    label: str
    value: np.ndarray
    slopes: Callable[[Any], Tensor]


def dispersion(operator: "Operator", k: Tensor, along: Tensor, branch: str | None) -> Tensor:
    """See `Operator.dispersion`."""
    cloud, symmetric, k = operator.geometry, operator.symmetric, k[:, None] * along
    if isinstance(cloud, PointCloud):
        inertia = cloud.volumes * cloud.inertia
        matrices, weights = _in_cell(operator, cloud, k), np.sqrt(inertia / inertia.sum())
    else:
        matrices, weights = iter([operator.symbol.at(k)]), np.ones(1)
    if branch is None:
        values = torch.cat([eigenvalues(some, symmetric).flatten(1) for some in matrices])
        return values.gather(1, values.real.argsort())
    uniform, found = torch.from_numpy(np.kron(np.eye(operator.channels), weights)), []
    for some in matrices:
        values, modes = (torch.linalg.eigh if symmetric else torch.linalg.eig)(some[:, 0])
        found.append((values, uniform.to(modes) @ modes.detach()))
    values, motion = map(torch.cat, zip(*found, strict=True))
    return values.gather(1, named(values, motion, along)[branch][:, None])


def named(values: Tensor, motion: Tensor, along: Tensor | None) -> dict[str, Tensor]:
    """The place (waves,) of each acoustic branch among the modes, by its name.

    Args:
        values: ω², (waves, modes).
        motion: how far each mode moves the whole cell, (waves, channels, modes).
        along: for a vector field, the waves' unit directions (waves, ndim).
    """
    channels, share = motion.shape[1], motion.abs().square().sum(1)

    def slowest_of(share: Tensor, count: int) -> Tensor:
        most = share.topk(count).indices
        return most.gather(1, values.real.gather(1, most).argsort())

    if along is None:
        labels = [f"branch {n + 1}" for n in range(channels)] if channels > 1 else [""]
        return dict(zip(labels, slowest_of(share, channels).T, strict=True))
    ahead = (along[:, None].to(motion) @ motion[:, : along.shape[1]])[:, 0].abs().square()
    first = ahead.argmax(1, keepdim=True)
    across = slowest_of((share - ahead).scatter(1, first, -1), channels - 1)
    return dict(zip(("longitudinal", "transverse"), torch.cat([first, across], 1).T, strict=False))


def acoustic_branches(operator: "Operator", k: np.ndarray, direction: np.ndarray) -> list[Acoustic]:
    """The branches that move the bulk as a whole, at wavenumbers k along one unit direction.

    They are Rayleigh and Ritz's, from a few trial fields. That is exact on a grid and in a simple
    crystal, and for long waves in any periodic cell. A thin cloud has none.
    """
    if (bulk := Bulk.of(operator)) is None:
        return []
    symmetric, channels = operator.symmetric, operator.channels
    trials, distance = _trial_fields(bulk, direction, symmetric), bulk.positions @ direction
    tests = (bulk.shares[:, None] * trials[bulk.own]).T
    local = float(operator.local.get("u", 0)) * tests @ trials[bulk.own]
    matrices = [tests @ _on_waves(bulk, each * distance, trials) - local for each in k]
    # Only the lower triangle counts in eigh. In the upper, a sample's edge cuts the trial fields.
    solve = torch.linalg.eigh if symmetric else torch.linalg.eig
    values, right = solve(torch.from_numpy(np.stack(matrices)))
    left = right if symmetric else torch.linalg.pinv(right).mH
    along = torch.tensor(direction).expand(len(k), -1) if is_vector(operator.layout) else None

    def slopes(place: Tensor, waves: Any) -> Tensor:
        chosen = (modes[waves, :, place[waves]].T.resolve_conj().numpy() for modes in (left, right))
        return bulk.slopes(np.outer(k[waves], direction), *(trials @ each for each in chosen))

    return [
        Acoustic(label, values[range(len(k)), place].real.numpy(), partial(slopes, place))
        for label, place in named(values, right[:, :channels], along).items()
    ]


def _in_cell(operator: "Operator", cloud: PointCloud, k: Tensor) -> Iterator[Tensor]:
    """The dynamical matrices (waves, 1, size, size), for some of the waves at a time."""
    if cloud.cell is None:
        raise ValueError(
            "A cloud without a cell has no plane waves. Pass a periodic PointCloud(cell=...), or "
            "the dx of a grid on which to lay the kernel."
        )
    count, channels = len(cloud), operator.channels
    size, remedy = count * channels, "Pass a smaller cell of the same crystal."
    refuse_above(MAX_BRANCHES, size, "branches", 64.0 * size**2, remedy)
    part = interior(cloud, operator.radius)
    assert part is not None
    # The force constants: what each point of the cell and each image feels when one is displaced.
    units = torch.eye(channels).kron(torch.eye(count, len(part.cloud))).to(k)
    apply = replace(operator, geometry=part.cloud).bind((len(part.cloud),), k.dtype)
    forces = apply(units.view(size, channels, -1)).view(channels, count, channels, -1)
    source, points = torch.tensor(part.source, device=k.device), k.new_tensor(part.cloud.points)
    roots = k.new_tensor(np.sqrt(cloud.volumes * cloud.inertia))
    scale = -(roots / k.new_tensor(cloud.inertia))[:, None, None] / roots
    for some in k.split(max(_VALUES // forces.numel(), 1)):
        waves = torch.exp(1j * (some @ points.T))
        felt = forces * (waves[:, :count, None] / waves[:, None])[:, None, :, None]
        total = felt.new_zeros(*felt.shape[:-1], count).index_add(-1, source, felt)
        yield (total.permute(0, 3, 4, 1, 2) * scale).reshape(-1, 1, size, size)


def _on_waves(bulk: Bulk, phase: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """The inner amplitudes of −L on waves with these whole ones, as columns."""
    waves = np.exp(1j * phase)[:, None]
    return (bulk.rows @ (waves * amplitudes).view(float)).view(complex) / waves[bulk.own]


def _trial_fields(bulk: Bulk, direction: np.ndarray, symmetric: bool) -> np.ndarray:
    """Whole fields as columns, orthonormal in the inner mass: the uniform ones, then others.

    Those are the shifts under a strain, and what L makes of a shorter wave, once and twice.
    """
    inertia = np.sqrt(bulk.shares * bulk.masses)[:, None]
    fields = bulk.uniform / np.linalg.norm(inertia * bulk.uniform[bulk.own], axis=0)
    if len(bulk.inner) == 1 or not (symmetric or bulk.exact):
        return fields
    phase, newest = bulk.positions @ direction / bulk.operator.basis.horizon, fields
    for again in (False, True):
        made = _on_waves(bulk, phase, newest.astype(complex)) / bulk.masses[:, None]
        made /= np.linalg.norm(inertia * made) or 1
        shifts = bulk.shifts @ direction if symmetric and not again else made.real[:, :0]
        shifts = shifts / (np.linalg.norm(inertia * shifts) or 1)
        new, old = inertia * np.hstack([shifts, made.real, made.imag]), inertia * fields[bulk.own]
        frame, sizes, _ = np.linalg.svd(new - old @ (old.T @ new), full_matrices=False)
        added = bulk.repeat @ (frame[:, sizes > _NEW] / inertia)
        fields, newest = np.hstack([fields, added]), np.ascontiguousarray(added[:, : len(fields.T)])
    return fields
