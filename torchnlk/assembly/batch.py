"""Equations L[u] + local terms = f, in the one form that the sums take."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.cloud import PointCloud, patches
from torchnlk.geometry.core import Geometry
from torchnlk.geometry.grid import Grid, crop

_LIKE_U = ["u", "known", "material"]  # the fields that hold frames, under a filter in time
_SEED = 0xC10D  # an unusual one, lest a draw repeat the noise of generated data
_LARGE_CLOUD, _PATCHES, _PATCH_POINTS = 20_000, 8, 500


@dataclass(frozen=True)
class NoiseTransfer:
    """What white noise of variance 1 in the measured u became in a batch.

    Attributes:
        covariance: (2 + local terms,) * 2, of the noise in [u, *local, f] at one point and
            channel, averaged over the batch.
        correlation: if u was smoothed along a grid, the correlation of its noise at the lags
            0, 1, ... of each axis. It starts with 1.
        redundancy: equations per independent value of the noise, if filters overlap.
        slope: (1 + local terms,). On a 1-D grid, [*local, f] also hold these multiples of the
            derivative of u's noise. `covariance` includes their variance.
        channels: (channels,) the variance in each channel of u, with mean 1. None if it is alike.
    """

    covariance: np.ndarray = field(default_factory=lambda: np.diag([1.0, 0.0]))
    correlation: tuple[np.ndarray, ...] | None = None
    redundancy: float = 1.0
    slope: np.ndarray | None = None
    channels: np.ndarray | None = None


@dataclass(frozen=True)
class Batch:
    """Finite float64 fields on one geometry. `*points` is a grid's shape, or a cloud's (n,).

    With boundary="valid", the fields of the equations may cover the grid, or come cropped evenly.

    Attributes:
        u: (samples, channels, *points).
        f: (samples, outputs, *points).
        observed: (samples, 1, *points), False where there is no equation.
        known: (samples, 1, *points), False at gaps in u. Equations that reach one are left out.
        local: (samples, local terms, outputs, *points), the value of each local term.
        noise: how the noise in u entered. None: u is as measured, and f has none of its noise.
        time_filter: (samples, frames). If given, u and `known` hold frames, and the equations
            are for time_filter @ L[u], since a term that is not linear does not commute with it.
        groups: (samples,) integers. Samples of one group are not independent, and are held out
            together. None gives each its own.
        material: one for each sample or frame of u, (len(u), 1, *points).
    """

    u: Tensor
    f: Tensor
    geometry: Geometry
    observed: Tensor | None = None
    known: Tensor | None = None
    local: Tensor | None = None
    noise: NoiseTransfer | None = None
    time_filter: Tensor | None = None
    groups: np.ndarray | None = None
    material: Tensor | None = None

    def __len__(self) -> int:
        return len(self.f)

    @property
    def grid(self) -> Grid:
        """The geometry, where the nodes have shown it to be a grid."""
        return cast(Grid, self.geometry)

    @property
    def cloud(self) -> PointCloud:
        """The geometry, where the nodes have shown it to be a cloud."""
        return cast(PointCloud, self.geometry)

    @cached_property
    def weights(self) -> tuple[float, Tensor | None]:
        """The equations' weights: a common volume, times the square of roots (samples, points).

        The roots are None if they are all 1, and 0 where there is no equation.
        """
        volumes = self.geometry.weights(self.f.shape[2:])
        largest = float(volumes.max())
        roots = None if self.observed is None else self.observed.flatten(1).to(self.f)
        if volumes.min() < largest:
            own = self.f.new_tensor(volumes / largest).sqrt().flatten()
            roots = own.expand(len(self), -1) if roots is None else roots * own
        return largest, roots

    @property
    def volume(self) -> float:
        """That of all points that have an equation, over all samples."""
        cell, roots = self.weights
        return cell * float(self.f[:, 0].numel() if roots is None else roots.square().sum())

    def white_noise(self, channels: np.ndarray | None = None) -> Tensor:
        """A seeded draw of ±1 like u, or with these variances. Each point has it in any order."""
        signs = np.random.default_rng(_SEED).choice([-1.0, 1.0], self.u.shape)
        signs = self.geometry.dealt(signs)
        if channels is not None:
            signs *= np.sqrt(channels).reshape(-1, *[1] * self.geometry.axes)
        return torch.from_numpy(signs).to(self.u)

    def take(self, samples: slice | list[int]) -> "Batch":
        """Some of the samples."""
        by_sample = ["f", "observed", "local", "time_filter", "groups"]
        by_sample += _LIKE_U * (self.time_filter is None)
        parts = {name: getattr(self, name) for name in by_sample}
        part = replace(self, **{k: v[samples] for k, v in parts.items() if v is not None})
        if part.time_filter is None:
            return part
        used = part.time_filter.any(0)
        frames = {name: v[used] for name in _LIKE_U if (v := getattr(part, name)) is not None}
        return replace(part, time_filter=part.time_filter[:, used], **frames)

    def cropped(self, rim: Sequence[int]) -> "Batch":
        """The same, with the equations taken `rim` cells further from each edge of the grid."""
        observed, local = (v if v is None else crop(v, rim) for v in (self.observed, self.local))
        return replace(self, f=crop(self.f, rim), observed=observed, local=local)

    def thinned(self, horizon: float) -> "Batch":
        """The equations in a few patches of a large cloud. Any other batch stays as it is."""
        if not isinstance(self.geometry, PointCloud) or len(self.geometry) <= _LARGE_CLOUD:
            return self
        cloud, index, inner = patches(self.geometry, _PATCHES, _PATCH_POINTS, horizon)
        whole = {name: getattr(self, name) for name in (*_LIKE_U, "f", "observed", "local")}
        fields: dict[str, Any] = {k: a[..., index] for k, a in whole.items() if a is not None}
        observed = self.f.new_tensor(inner).bool().expand(len(self), 1, -1)
        fields["observed"] = observed & fields.get("observed", True)
        return replace(self, geometry=cloud, **fields)

    def copy(self) -> "Batch":
        """A copy on the CPU that holds on to no larger array."""
        tensors: dict[str, Any] = {k: v for k, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, **{k: v.to("cpu", copy=True) for k, v in tensors.items()})
