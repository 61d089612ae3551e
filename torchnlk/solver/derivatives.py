"""Products with the Jacobian of any function of a vector, by the best means that it allows."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

Function = Callable[[Tensor], Tensor]

_AT_ONCE = 2**19  # values of the function over all directions that are pushed through together
_MOST_DIRECTIONS = 192  # since a model may hold far more values than it returns
_SMALL_TAPE = 2**28  # bytes. Differentiating a tape again takes a few times as many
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
        self._replays: bool | None = None  # whether a tape gives the right J t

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
        """Whether torch has failed to differentiate the function, so that a tape is of no use."""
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

    def gram(self, at: Point) -> Function:
        """The map from rows t to rows JᵀJ t, for many calls. It keeps a tape of the function."""
        tape = Tape(at)

        def times(tangents: Tensor) -> Tensor:
            # A tape saves running the function again, and with that a solve's factorization.
            small = tape.size <= _SMALL_TAPE
            if small and self._replays:
                return tape.back(tape.along(tangents))
            changes = self.along(at, tangents)
            if small and self._replays is None:
                try:
                    gap = tape.along(tangents[:1]) - changes[:1]
                    self._replays = bool(gap.norm() <= _NOISE * changes[:1].norm())
                except RuntimeError:
                    self._replays = False
            return tape.back(changes)

        return times


class Tape:
    """One run of a function, recorded for reverse mode.

    Attributes:
        size: the bytes that it holds.
    """

    def __init__(self, at: Point) -> None:
        self._x, self._chunk, sizes = at.x.detach().requires_grad_(), at.chunk, {}

        def note(saved: Tensor) -> Tensor:
            sizes[saved.data_ptr() if saved.layout == torch.strided else 0] = (
                saved.numel() * saved.itemsize
            )
            return saved.detach()

        with _quiet(), torch.enable_grad(), saved_tensors_hooks(note, lambda saved: saved):
            self._y = at.function(self._x)
        self.size = sum(sizes.values())

    def back(self, cotangents: Tensor) -> Tensor:
        """Jᵀ v for each row v of `cotangents`, (directions, unknowns)."""
        return self._gradients(self._y, self._x, cotangents)

    def along(self, tangents: Tensor) -> Tensor:
        """J t for each row t. Jᵀ v is linear in v, and that is its gradient along t."""
        return self._gradients(*self._pulled, tangents)

    @cached_property
    def _pulled(self) -> tuple[Tensor, Tensor]:
        v = torch.zeros_like(self._y, requires_grad=True)
        with _quiet(), torch.enable_grad():
            return torch.autograd.grad(self._y, self._x, v, create_graph=True)[0], v

    def _gradients(self, y: Tensor, x: Tensor, weights: Tensor) -> Tensor:
        def pull(weight: Tensor) -> Tensor:
            return torch.autograd.grad(y, x, weight, retain_graph=True)[0]

        with _quiet():
            try:
                return torch.func.vmap(pull, chunk_size=self._chunk)(weights)
            except RuntimeError:  # a backward that cannot be batched
                return torch.stack(list(map(pull, weights)))


def _forward(at: Point, tangents: Tensor) -> Tensor:
    def push(tangent: Tensor) -> Tensor:
        return torch.func.jvp(at.function, (at.x,), (tangent,))[1]

    return torch.func.vmap(push, chunk_size=at.chunk, randomness="same")(tangents)


def _reverse_twice(at: Point, tangents: Tensor) -> Tensor:
    return Tape(at).along(tangents)


def _differences(at: Point, tangents: Tensor) -> Tensor:
    function, x, sizes, _ = at
    steps = _DIFFERENCE / (tangents / sizes).abs().amax(1).clamp(min=torch.finfo(x.dtype).tiny)
    pairs = zip(steps, tangents, strict=True)
    return torch.stack([(function(x + h * t) - function(x - h * t)) / (2 * h) for h, t in pairs])


@contextmanager
def _quiet() -> Iterator[None]:
    """The function's own warnings came with its value, and those of vmap are about speed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
