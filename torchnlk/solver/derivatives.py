"""Products with the Jacobian of any function of a vector, by the best means that it allows."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]

_AT_ONCE = 2**19  # values of the function over all directions that are pushed through together
_MOST_DIRECTIONS = 192  # since a model may hold far more values than it returns
_DIFFERENCE = 2e-3  # of an unknown's size: far above a solver's tolerance, and float32's round-off
_AGREEING = 0.1  # the relative error of differences, beyond which the other way is at fault
_NOISE = 1e-3  # of the function: what its round-off can add to a difference quotient


class Derivatives:
    """Tries forward mode, then reverse mode twice, then central differences, and remembers which.

    Adaptive ODE solvers refuse the first, and adjoint methods the second as well.
    """

    def __init__(self) -> None:
        self._ways = [_forward, _reverse_twice, _differences]
        self._batched = True

    def along(self, function: Function, x: Tensor, tangents: Tensor, sizes: Tensor) -> Tensor:
        """J t for each row t of `tangents`, (directions, values). `sizes` are typical of x."""
        while len(self._ways) > 1:
            try:
                with _quiet():
                    return self._ways[0](function, x, tangents, sizes)
            except Exception:  # the function runs, so it is this derivative that it refuses
                del self._ways[0]
        with _quiet():
            return self._ways[0](function, x, tangents, sizes)

    @property
    def by_differences(self) -> bool:
        """Whether torch has failed to differentiate the function, which then has no `back`."""
        return self._ways[0] is _differences

    def verify(self, function: Function, x: Tensor, tangents: Tensor, sizes: Tensor) -> None:
        """Give up reverse mode if it is wrong, as it may be in silence for a custom backward."""
        found = self.along(function, x, tangents, sizes)
        if self._ways[0] is _reverse_twice:
            with _quiet():
                rough = _differences(function, x, tangents, sizes)
                allowed = _AGREEING * rough.norm(dim=1) + _NOISE * function(x).norm()
            if ((found - rough).norm(dim=1) > allowed).any():
                del self._ways[0]

    def back(self, function: Function, x: Tensor, cotangents: Tensor) -> Tensor:
        """Jᵀ v for each row v of `cotangents`, (directions, unknowns)."""
        with _quiet(), torch.enable_grad():
            x = x.detach().requires_grad_()
            y = function(x)
            if self._batched:
                try:
                    return _gradients(y, x, cotangents, len(y))
                except RuntimeError:
                    self._batched = False
            return torch.stack([torch.autograd.grad(y, x, v, True)[0] for v in cotangents])


def _forward(function: Function, x: Tensor, tangents: Tensor, sizes: Tensor) -> Tensor:
    def push(tangent: Tensor) -> Tensor:
        return torch.func.jvp(function, (x,), (tangent,))[1]

    chunk = _chunk(max(len(x), len(function(x))))
    return torch.func.vmap(push, chunk_size=chunk, randomness="same")(tangents)


@torch.enable_grad()
def _reverse_twice(function: Function, x: Tensor, tangents: Tensor, sizes: Tensor) -> Tensor:
    """Jᵀ v is linear in v, and its own gradient along t is J t."""
    x = x.detach().requires_grad_()
    y = function(x)
    v = torch.zeros_like(y, requires_grad=True)
    (pulled,) = torch.autograd.grad(y, x, v, create_graph=True)
    return _gradients(pulled, v, tangents, max(len(x), len(y)))


def _differences(function: Function, x: Tensor, tangents: Tensor, sizes: Tensor) -> Tensor:
    steps = _DIFFERENCE / (tangents / sizes).abs().amax(1).clamp(min=torch.finfo(x.dtype).tiny)
    pairs = zip(steps, tangents, strict=True)
    return torch.stack([(function(x + h * t) - function(x - h * t)) / (2 * h) for h, t in pairs])


def _gradients(y: Tensor, x: Tensor, weights: Tensor, values: int) -> Tensor:
    def pull(weight: Tensor) -> Tensor:
        return torch.autograd.grad(y, x, weight, retain_graph=True)[0]

    return torch.func.vmap(pull, chunk_size=_chunk(values))(weights)


def _chunk(values: int) -> int:
    return min(max(_AT_ONCE // max(values, 1), 1), _MOST_DIRECTIONS)


@contextmanager
def _quiet() -> Iterator[None]:
    """The function's own warnings came with its value, and those of vmap are about speed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
