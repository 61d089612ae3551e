"""What grids and clouds have in common. Callers ask these questions, not which one they hold."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np


class BaseGeometry(ABC):
    """Where fields (..., *shape) live. A grid takes any `shape`, and a cloud only (points,).

    Attributes:
        noun: "grid" or "cloud", for messages.
        boundary: what lies outside. A cloud is "free", or "periodic" if it has a cell.
        masses: (points,), which divide L[u] in time; None if they are all 1.
    """

    noun: ClassVar[str]
    boundary: str
    masses: np.ndarray | None = None

    @property
    @abstractmethod
    def ndim(self) -> int:
        """The dimension of space."""

    @property
    @abstractmethod
    def axes(self) -> int:
        """How many of a field's last axes run over the points."""

    @property
    @abstractmethod
    def step(self) -> float:
        """The typical distance from a point to its nearest neighbour."""

    @property
    @abstractmethod
    def dx(self) -> Any:
        """What a layer takes as `dx` for this geometry."""

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The only shape that fields may end in. None if they bring their own."""
        return None

    @property
    def uniform(self) -> bool:
        """Whether every point is known to have the same neighbourhood."""
        return False

    @property
    def labels(self) -> tuple[Any, ...]:
        """The distinct species, sorted; empty without species."""
        return ()

    @property
    def inertia(self) -> Any:
        """`masses`, with 1 in place of None. It broadcasts to the points."""
        return 1.0

    @abstractmethod
    def weights(self, shape: Sequence[int]) -> np.ndarray:
        """The volume of each point: read-only, of this shape."""

    @abstractmethod
    def positions(self, shape: Sequence[int]) -> np.ndarray:
        """(points, ndim), in the order of a flattened field. A grid starts at 0."""

    @abstractmethod
    def rim(self, reach: Sequence[int]) -> tuple[int, ...]:
        """The points at both ends of each axis where an operator of this reach has no value."""

    @abstractmethod
    def require_shape(self, shape: Sequence[int], name: str = "u") -> None:
        """Refuse a field that ends in this shape, if it is not on this geometry."""

    def sweep(self, shape: Sequence[int]) -> np.ndarray:
        """The flat indices of the points, in an order whose runs are slabs of the body."""
        return np.arange(math.prod(shape))

    def dealt(self, draw: np.ndarray) -> np.ndarray:
        """Deal random values (..., *shape) to the points by position, however they are listed."""
        return draw

    def with_boundary(self, boundary: str) -> Self:
        """The same points with something else outside. A cloud keeps what its cell says."""
        return self

    def with_other_boundaries(self) -> list[Self]:
        """The same points under each other assumption about what lies outside."""
        return []

    def slopes(self, field: np.ndarray) -> np.ndarray:
        """The change of (..., *shape) per cell along each axis of a grid. A cloud has none."""
        return np.empty((0, *field.shape))
