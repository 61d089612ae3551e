"""Checking a user's geometry and (u, f, mask), and cutting them into batches."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk._arrays import real_tensor
from torchnlk.assembly.batch import Batch, NoiseTransfer
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry, geometry_of
from torchnlk.geometry.grid import Grid, crop
from torchnlk.kernel.local import ADVECTION, VELOCITY, linearized, terms_on
from torchnlk.operator.material import checked_material

_BLOCK = 2**21  # values of u converted to float64 at once
_CLOUD_BLOCK = 2**24  # the same on a cloud, where each batch searches the pairs anew


@dataclass(frozen=True)
class PairBatches:
    """The batches of several (u, f, mask[, material]) on one geometry, as often as asked for."""

    triples: Iterable[tuple]
    geometry: Geometry
    local: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Batch]:
        for u, f, mask, *material in self.triples:
            yield from batches(u, f, mask, self.geometry, self.local, *material)


def geometry_under(u: Any, dx: Any, cloud: Any, ndim: Any, boundary: str) -> Geometry:
    """`geometry_of`, where ndim may be None if the shape of u leaves no doubt."""
    on_grid = cloud is None and not isinstance(dx, PointCloud | None)
    if on_grid and ndim is None and (shape := _shaped("u", u).shape)[2:]:
        raise ValueError(
            f"u has shape {tuple(shape)}, which could be images or channels of 1-D data. "
            "Pass ndim, the number of grid axes."
        )
    return geometry_of(dx, cloud, 1 if ndim is None else ndim, boundary)


def batches(
    u: Any,
    f: Any,
    mask: Any,
    geometry: Geometry,
    local: tuple[str, ...] = (),
    material: Any = None,
) -> Iterator[Batch]:
    """Yield checked blocks of samples. With a mask, or as a masked array, u may have gaps."""
    u, f = _shaped("u", u), _shaped("f", f)
    gaps = mask is not None or np.ma.isMaskedArray(u)
    if mask is not None:
        mask = with_all_axes("mask", checked_mask(mask, f.shape), geometry)
    shapes = f"u has shape {tuple(u.shape)} and f has shape {tuple(f.shape)}"
    u, f = with_all_axes("u", u, geometry), with_all_axes("f", f, geometry)
    rim = np.subtract(u.shape[2:], f.shape[2:])
    valid = geometry.boundary == "valid"
    if len(u) != len(f) or (rim.any() and (not valid or (rim % 2).any() or rim.min() < 0)):
        raise ValueError(
            f"{shapes}, so they differ in samples or grid. Give both as (samples, *grid) or "
            "(samples, channels, *grid), at the same points. A cropped f needs the horizon."
        )
    if VELOCITY in local:
        raise ValueError(f'Pairs have no time, and so no "{VELOCITY}". Use fit_trajectories.')
    if local and u.shape[1] != f.shape[1]:
        raise ValueError(f"{shapes}. Local terms need as many channels in f as in u.")
    if material is not None:
        material = checked_material(material, u.shape[2:], len(u)).detach().double()
        material = material.expand(len(u), *material.shape[1:])
    block = _BLOCK if isinstance(geometry, Grid) else _CLOUD_BLOCK
    step = max(1, block // int(np.prod(u.shape[1:])))
    for start in range(0, len(u), step):
        some = slice(start, start + step)
        seen = None if mask is None else mask[some]
        batch = _checked_block(u[some], f[some], seen, gaps, geometry, start)
        if material is not None:
            batch = replace(batch, material=material[some].to(batch.u))
        yield _with_local(batch, local, (rim // 2).tolist()) if local else batch


def with_all_axes(name: str, array: Any, geometry: Geometry) -> Any:
    """View an array as (samples, channels, *points)."""
    shape, axes = tuple(array.shape), geometry.axes
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}. Pass at least one sample.")
    if geometry.shape and (shape[-1:] != geometry.shape or len(shape) > 3):
        swap = f", as {name}.swapaxes(-1, -2) does" * (shape[-2:-1] == geometry.shape)
        raise ValueError(
            f"{name} has shape {shape}, and the cloud has {geometry.shape[0]} points. Give it as "
            f"(samples, points) or (samples, channels, points), with the points last{swap}."
        )
    if not axes <= len(shape) <= axes + 2:
        raise ValueError(
            f"{name} has shape {shape}, which does not suit ndim={axes}. "
            "Give it as (*grid), (samples, *grid) or (samples, channels, *grid)."
        )
    array = array[None] if len(shape) == axes else array
    return array[:, None] if array.ndim == axes + 1 else array


def _shaped(name: str, value: Any) -> Any:
    """Leave arrays as they are, so that a large one is converted only a block at a time."""
    return value if isinstance(value, Tensor | np.ndarray) else real_tensor(name, value)


def checked_mask(mask: Any, shape: tuple[int, ...]) -> Tensor:
    """A user's booleans, broadcast to this shape."""
    mask = mask if isinstance(mask, Tensor) else torch.tensor(np.array(mask))
    if mask.dtype != torch.bool:
        raise TypeError(f"mask has dtype {mask.dtype}. Pass booleans, True where f is observed.")
    try:
        return mask.broadcast_to(shape)
    except RuntimeError:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)} and f has shape {tuple(shape)}. "
            "Give the mask the shape of f."
        ) from None


def _checked_block(
    u: Any, f: Any, mask: Tensor | None, gaps: bool, geometry: Geometry, start: int
) -> Batch:
    if np.ma.is_masked(f):
        present = torch.from_numpy(~np.ma.getmaskarray(f))
        mask = present if mask is None else mask & present.to(mask.device)
    u = real_tensor("u", u.astype(float).filled(np.nan) if np.ma.is_masked(u) else u)
    u = u.detach().double()
    f = real_tensor("f", f).detach().to(u)
    observed = known = None
    if mask is not None and not mask.all():
        # The output channels share G, so a point counts only where all of them are known.
        observed = mask.to(u.device).all(1, keepdim=True)
        f = torch.where(observed, f, 0.0)
    if gaps and u.sum().isnan():
        known = ~u.isnan().any(1, keepdim=True)
        u = torch.where(known, u, 0.0)
        f = torch.where(known, f, 0.0) if f.shape[2:] == u.shape[2:] else f
    for name, values in zip("uf", (u, f), strict=True):
        if not values.sum().isfinite():
            sample = start + int(values.isfinite().flatten(1).all(1).int().argmin())
            raise ValueError(
                f"{name} has NaN or infinite values, in sample {sample}. Pass "
                f"mask=np.isfinite({name}) to leave out the equations that they touch"
                + ", with NaN for infinite values." * (name == "u")
                + "." * (name == "f")
            )
    return Batch(u, f, geometry, observed, known)


def _with_local(batch: Batch, names: tuple[str, ...], rim: list[int]) -> Batch:
    u = batch.u
    draw = batch.white_noise()
    values, changes = linearized(names, u, draw, batch.geometry)
    noises = torch.cat([draw[:, None], changes, torch.zeros_like(changes[:, :1])], 1)
    rows = noises.transpose(0, 1).flatten(1)
    covariance = (rows @ rows.T / draw.square().sum()).cpu().numpy()
    slope = None
    if ADVECTION in terms_on(batch.geometry):
        change = batch.grid.with_boundary("periodic").derivative(draw, 0).flatten()
        slope = (rows[1:] @ change / change.square().sum()).cpu().numpy()
    return replace(batch, local=crop(values, rim), noise=NoiseTransfer(covariance, slope=slope))
