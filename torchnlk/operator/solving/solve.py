"""The u with L[u] = f: checking the arguments, and the derivatives. `equilibrium` does the work."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchnlk._arrays import real_tensor
from torchnlk.kernel.local import VELOCITY
from torchnlk.operator.solving.equilibrium import Equilibrium
from torchnlk.operator.solving.inversion import padded

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator

_FIELDS = ("coefficients", "material")  # an operator's tensors

# The solve itself is an operation of torch's, since `jacobian(vectorize=True)` hands over batches
# that only the dispatcher can take apart. An operation takes no objects, so it finds them by id.
_EQUILIBRIA: WeakValueDictionary[int, Equilibrium] = WeakValueDictionary()
torch.library.define("torchnlk::solve", "(Tensor b, int equilibrium, str role) -> Tensor")


def solve(operator: "Operator", f: Tensor, held: Any = None, values: Any = 0.0) -> Tensor:
    """See `Operator.solve`."""
    _require_linear(operator)
    dtype = torch.promote_types(f.dtype, operator.coefficients.dtype)
    at_rest = isinstance(values, int | float) and values == 0
    values = real_tensor("values", values).to(f.device, torch.float64)
    f = _uncropped(f.double(), operator.rim, [values.shape, np.shape(held)])
    held = held_entries(operator, f.shape[1:], held).to(f.device)
    if not _broadcasts(values.shape, f.shape):
        raise ValueError(
            f"values has shape {tuple(values.shape)}, and u has (samples, components, *points) = "
            f"{tuple(f.shape)}. Pass one number, or an array that broadcasts to u."
        )
    given = torch.where(held, values, torch.zeros_like(f))
    if not at_rest or "1" in operator.local:
        f = f - padded(operator.apply(given), f.shape)
    f, parts = torch.where(held, 0.0, f), []
    materials = [None] if operator.material is None else operator.material.split(1)
    for material, loads in zip(materials, f.tensor_split(len(materials)), strict=True):
        problem, tensors = _Problem.of(replace(operator, material=material))
        parts.append(_Inverse.apply(loads, problem, "load", held, *tensors))
    return (torch.cat(parts) + given).to(dtype)


def held_entries(operator: "Operator", shape: Sequence[int], held: Any) -> Tensor:
    """Booleans of this shape, (components, *points): a user's `held`, and the collar."""
    shape, points = tuple(shape), tuple(shape[1:])
    inner = [size - 2 * m for size, m in zip(points, operator.rim, strict=True)]
    if min(inner) < 1:
        raise ValueError(
            f'With boundary="valid" the outer {operator.rim} cells are held, and f has only '
            f'{points}. Give f on the whole grid, or use boundary="zeros" or "free".'
        )
    collar = ~padded(torch.ones(shape[0], *inner, dtype=torch.bool), shape)
    if held is None:
        return collar
    held = held if isinstance(held, Tensor) else np.array(held)
    if held.dtype not in (torch.bool, np.bool_):
        raise TypeError(
            f"held has dtype {held.dtype}. Pass booleans, True at each point where u is given."
        )
    if held.shape not in (points, shape, (1, *points)):
        raise ValueError(
            f"held has shape {tuple(held.shape)}. Give it the shape {points} of the points, or "
            f"{shape} to hold single components."
        )
    return collar | torch.as_tensor(held, device=collar.device)


@torch.library.impl("torchnlk::solve", "default")
def _solved(b: Tensor, key: int, role: str) -> Tensor:
    equilibrium, fields = _EQUILIBRIA[key], b.detach().flatten(1).cpu().numpy()
    if role == "load":
        equilibrium.require_balance(fields)
    x = equilibrium.solve(fields, transposed=role == "adjoint")
    return torch.from_numpy(x.reshape(b.shape)).to(b.device)


@dataclass(eq=False)
class _Problem:
    """An operator's linear part, as a function of its tensors. It keeps their `equilibrium`, so
    that all derivatives of a solve share its factorization.
    """

    operator: "Operator"
    names: tuple[str, ...]
    equilibrium: Equilibrium | None = None

    @classmethod
    def of(cls, operator: "Operator") -> tuple["_Problem", list[Tensor]]:
        tensors = {name: getattr(operator, name) for name in _FIELDS}
        tensors["u"] = operator.local.get("u")
        tensors = {name: value for name, value in tensors.items() if value is not None}
        device = operator.coefficients.device
        double = [torch.as_tensor(v, dtype=torch.float64, device=device) for v in tensors.values()]
        return cls(operator, tuple(tensors)), double

    def at(self, tensors: Sequence[Tensor]) -> "Operator":
        named: dict[str, Any] = dict(zip(self.names, tensors, strict=True))
        local = {"u": named.pop("u")} if "u" in named else {}
        return replace(self.operator, local=local, **named)


class _Inverse(torch.autograd.Function):
    """x = K⁻¹ b or K⁻ᵀ b, where K is L between the points that are not held.

    Each derivative is one more call of this function. `role` is "load" for the user's own b,
    which is checked, and else "tangent" or "adjoint".
    """

    @staticmethod
    def forward(b: Tensor, problem: _Problem, role: str, held: Tensor, *tensors: Tensor) -> Tensor:
        if problem.equilibrium is None:
            operator = problem.at([tensor.detach().cpu() for tensor in tensors])
            problem.equilibrium = Equilibrium(operator, held.cpu().numpy())
        _EQUILIBRIA[id(problem)] = problem.equilibrium
        return torch.ops.torchnlk.solve(b, id(problem), role)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, ctx.problem, role, *tensors = inputs
        ctx.transposed = role == "adjoint"
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output, *tensors)
        ctx.save_for_forward(output, *tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple:
        if gradient is None:
            return (None,) * len(ctx.needs_input_grad)
        role = "tangent" if ctx.transposed else "adjoint"
        y = _Inverse.apply(gradient, ctx.problem, role, *ctx.saved_tensors[1:])
        wanted = [index for index, needed in enumerate(ctx.needs_input_grad[4:]) if needed]
        found = _sensitivity(ctx, ctx.saved_tensors, wanted, -y) if wanted else {}
        return y, None, None, None, *map(found.get, range(len(ctx.problem.names)))

    @staticmethod
    def jvp(ctx: Any, b: Tensor | None, *tangents: Tensor | None) -> Tensor:
        moved = {i: tangent for i, tangent in enumerate(tangents[3:]) if tangent is not None}
        with forward_ad._set_fwd_grad_enabled(True):  # or an outer jacfwd would miss these steps
            x, *inputs = saved = [forward_ad.unpack_dual(each).primal for each in ctx.saved_tensors]
            b = torch.zeros_like(x) if b is None else b
            if moved:  # dK x, by transposing the gradient: forward mode cannot be entered again
                transpose = torch.func.vjp(partial(_sensitivity, ctx, saved, list(moved)), x)[1]
                b = b - transpose(moved)[0]
            role = "adjoint" if ctx.transposed else "tangent"
            return _Inverse.apply(b, ctx.problem, role, *inputs)

    @staticmethod
    def vmap(info: Any, axes: tuple, b: Tensor, problem: _Problem, role: str, *rest: Tensor) -> Any:
        if all(axis is None for axis in axes[1:]):  # one operator, and more right-hand sides
            b = b.movedim(axes[0], 0)
            return _Inverse.apply(b.flatten(0, 1), problem, role, *rest).view(b.shape), 0
        solutions = []
        for index in range(info.batch_size):
            batched = zip((b, *rest), (axes[0], *axes[3:]), strict=True)
            own, *others = (a if axis is None else a.select(axis, index) for a, axis in batched)
            solutions.append(_Inverse.apply(own, replace(problem, equilibrium=None), role, *others))
        return torch.stack(solutions), 0


def _sensitivity(
    ctx: Any, saved: Sequence[Tensor], wanted: list[int], y: Tensor
) -> dict[int, Tensor]:
    """The gradient of y · K x, or of y · Kᵀ x, in the operator's tensors at these places."""
    x, held, *tensors = saved
    y = torch.where(held, 0.0, y)
    left, right = (x, y) if ctx.transposed else (y, x)

    def product(varied: dict[int, Tensor]) -> Tensor:
        operator = ctx.problem.at([varied.get(i, tensor) for i, tensor in enumerate(tensors)])
        return padded(operator.apply(right), right.shape)

    return torch.func.vjp(product, {index: tensors[index] for index in wanted})[1](left)[0]


def _require_linear(operator: "Operator") -> None:
    layout = operator.layout
    names = [term.name for term in layout.terms if not term.linear]
    names += [name for name in operator.local if name not in ("1", "u", VELOCITY)]
    if names:
        raise ValueError(
            f'solve needs an operator that is linear in u, and the term "{names[0]}" is not. '
            "To find a state of rest, run the equation in time with fit.forecast."
        )
    if layout.inputs != layout.outputs:
        raise ValueError(
            f"solve needs as many channels in f as in u, and the operator maps {layout.inputs} to "
            f"{layout.outputs}. For a least-squares u, minimize ‖L[u] − f‖ with an optimizer."
        )


def _uncropped(f: Tensor, rim: Sequence[int], others: Sequence[tuple]) -> Tensor:
    """Give f its collar back, if it lacks it as a layer's output does and the others have it."""
    whole = tuple(size + 2 * m for size, m in zip(f.shape[2:], rim, strict=True))
    if any(other[-len(whole) :] == whole for other in others):
        return padded(f, (*f.shape[:2], *whole))
    return f


def _broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(size in (1, wanted) for size, wanted in pairs)
