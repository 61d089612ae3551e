"""A model's named tensors as one vector: the kernels, then a few numbers, then whole fields."""

from collections.abc import Collection, Mapping
from functools import lru_cache

import numpy as np
import torch
from scipy import fft
from torch import Tensor

Values = Mapping[str, Tensor]

_FEW = 16  # entries, up to which a parameter is left free. A larger one is a field, with a prior


class Unknowns:
    """The map from a float64 vector on the CPU to tensors like those of `start`.

    A smooth field is kept as its cosine transform, in which its prior is diagonal.

    Attributes:
        places: each name's slice of the vector.
        kernels, explicit: the lengths up to the end of the kernels, and of the free numbers.
        fields: the names of the parameters that have a prior.
    """

    def __init__(self, start: Values, kernels: Collection[str], smooth: Mapping[str, int]) -> None:
        others = [name for name in start if name not in kernels]
        self.fields = [name for name in others if start[name].numel() > _FEW]
        self.numbers = [name for name in others if name not in self.fields]
        self._like = {
            name: start[name].detach() for name in [*kernels, *self.numbers, *self.fields]
        }
        self._axes = {name: smooth.get(name, 0) * (name in self.fields) for name in self._like}
        ends = np.cumsum([0, *(like.numel() for like in self._like.values())]).tolist()
        self.places = {name: slice(*ends[k : k + 2]) for k, name in enumerate(self._like)}
        self.kernels, self.explicit = ends[len(kernels)], ends[len(kernels) + len(self.numbers)]
        self.start = torch.cat([self.packed(name, like) for name, like in self._like.items()])

    def __len__(self) -> int:
        return len(self.start)

    @property
    def round_off(self) -> float:
        """The machine epsilon of the coarsest tensor."""
        return max(torch.finfo(like.dtype).eps for like in self._like.values())

    def packed(self, name: str, value: Tensor) -> Tensor:
        """One tensor's part of the vector. A value broadcasts to its shape."""
        value = value.detach().to("cpu", torch.float64).expand(self._like[name].shape)
        return self._transformed(name, value, inverse=False).flatten()

    def unpacked(self, name: str, x: Tensor) -> Tensor:
        """One tensor in float64, from vectors (..., unknowns)."""
        own = x[..., self.places[name]].reshape((*x.shape[:-1], *self._like[name].shape))
        return self._transformed(name, own, inverse=True)

    def values(self, x: Tensor) -> dict[str, Tensor]:
        """All tensors, with the dtype and device that they started with."""
        return {name: self.unpacked(name, x).to(like) for name, like in self._like.items()}

    def sizes(self, x: Tensor) -> Tensor:
        """A typical size for each unknown: its tensor's, now or at the start; 1 if that is 0."""
        sizes = torch.empty_like(x)
        for place in self.places.values():
            now, first = (float(at[place].square().mean().sqrt()) for at in (x, self.start))
            sizes[place] = max(now, first or 1.0) if place.start >= self.kernels else now or 1.0
        return sizes

    def centre(self, name: str) -> Tensor:
        """The mean of a field's prior: the constant that its start has on average.

        The start itself will not do. It often comes from the data, which would then count twice.
        """
        return self.packed(name, self._like[name].double().mean())

    def roughness(self, name: str) -> Tensor:
        """The precision of a field's prior, up to a factor: a thin plate's, or else white."""
        shape = self._like[name].shape
        grid, squares = shape[len(shape) - self._axes[name] :], np.zeros(())
        for waves in np.ix_(*(np.arange(size) * max(grid) / size / 2 for size in grid)):
            squares = squares + waves**2
        return torch.as_tensor((1 + squares) ** 2).expand(shape).flatten()

    def _transformed(self, name: str, value: Tensor, inverse: bool) -> Tensor:
        axes = self._axes[name]
        for _ in range(axes):
            cosines = torch.from_numpy(_cosines(value.shape[-1]))
            value = (value @ (cosines if inverse else cosines.T)).movedim(-1, -axes)
        return value


@lru_cache(maxsize=4)
def _cosines(size: int) -> np.ndarray:
    """The orthonormal cosine transform, (waves, points)."""
    return fft.dct(np.eye(size), axis=0, norm="ortho")
