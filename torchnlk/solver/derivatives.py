"""Products with the Jacobian of any function of a vector, by the best means that it allows."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]

_AT_ONCE = 2**19  # values of the function over all directions that are pushed through together
_MOST_DIRECTIONS = 192  # since a model may hold far more values than it returns
_DIFFERENCE = 2e-3  # of an unknown's size: far above a solver's tolerance, and float32's round-off
_AGREEING = 0.1  # the relative error of differences, beyond which the other way is at fault
_NOISE = 1e-3  # of the function: what its round-off can add to a difference quotient


class Point(NamedTuple):
    """A function of a vector, and where it is differentiated."""

    function: Function
    x: Tensor
    sizes: Tensor  # typical of each entry of x
    values: int  # that the function returns

    @property
    def chunk(self) -> int:
        """How many directions to take at once."""
        return min(max(_AT_ONCE // max(self.values, len(self.x)), 1), _MOST_DIRECTIONS)


class Derivatives:
    """Tries forward mode, then reverse mode twice, then central differences, and remembers which.

    Adaptive ODE solvers refuse the first, and adjoint methods the second as well.
    """

    def __init__(self) -> None:
        self._ways = [_forward, _reverse_twice, _differences]
        self._batched = True

    def along(self, at: Point, tangents: Tensor) -> Tensor:
        """J t for each row t of `tangents`, (directions, values)."""
        while len(self._ways) > 1:
            try:
                with _quiet():
                    return self._ways[0](at, tangents)
            except Exception:  # the function runs, so it is this derivative that it refuses
                del self._ways[0]
        with _quiet():
            return self._ways[0](at, tangents)

    @property
    def by_differences(self) -> bool:
        """Whether torch has failed to differentiate the function, which then has no `back`."""
        return self._ways[0] is _differences

    def verify(self, at: Point, tangents: Tensor) -> None:
        """Give up reverse mode if it is wrong, as it may be in silence for a custom backward."""
        found = self.along(at, tangents)
        if self._ways[0] is _reverse_twice:
            with _quiet():
                rough = _differences(at, tangents)
                allowed = _AGREEING * rough.norm(dim=1) + _NOISE * at.function(at.x).norm()
            if ((found - rough).norm(dim=1) > allowed).any():
                del self._ways[0]

    def back(self, at: Point, cotangents: Tensor) -> Tensor:
        """Jᵀ v for each row v of `cotangents`, (directions, unknowns)."""
        with _quiet(), torch.enable_grad():
            x = at.x.detach().requires_grad_()
            y = at.function(x)
            if self._batched:
                try:
                    return _gradients(y, x, cotangents, at.chunk)
                except RuntimeError:
                    self._batched = False
            return torch.stack([torch.autograd.grad(y, x, v, True)[0] for v in cotangents])


def _forward(at: Point, tangents: Tensor) -> Tensor:
    def push(tangent: Tensor) -> Tensor:
        return torch.func.jvp(at.function, (at.x,), (tangent,))[1]

    return torch.func.vmap(push, chunk_size=at.chunk, randomness="same")(tangents)


@torch.enable_grad()
def _reverse_twice(at: Point, tangents: Tensor) -> Tensor:
    """Jᵀ v is linear in v, and its own gradient along t is J t."""
    x = at.x.detach().requires_grad_()
    y = at.function(x)
    v = torch.zeros_like(y, requires_grad=True)
    (pulled,) = torch.autograd.grad(y, x, v, create_graph=True)
    return _gradients(pulled, v, tangents, at.chunk)


def _differences(at: Point, tangents: Tensor) -> Tensor:
    function, x, sizes, _ = at
    steps = _DIFFERENCE / (tangents / sizes).abs().amax(1).clamp(min=torch.finfo(x.dtype).tiny)
    pairs = zip(steps, tangents, strict=True)
    return torch.stack([(function(x + h * t) - function(x - h * t)) / (2 * h) for h, t in pairs])


def _gradients(y: Tensor, x: Tensor, weights: Tensor, chunk: int) -> Tensor:
    def pull(weight: Tensor) -> Tensor:
        return torch.autograd.grad(y, x, weight, retain_graph=True)[0]

    return torch.func.vmap(pull, chunk_size=chunk)(weights)


@contextmanager
def _quiet() -> Iterator[None]:
    """The function's own warnings came with its value, and those of vmap are about speed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
