"""What kind of operator the terms make, and so which questions make sense for it."""

import torch
from torch import Tensor

from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import StencilTerm, Term

FIRST_ORDER = "Run it at first order with fit.forecast or `torchnlk simulate`."


def transports(term: Term, ndim: int) -> bool:
    """Whether a term is odd in ξ, as drift is. Under u_tt = L[u] that makes waves grow."""
    return isinstance(term, StencilTerm) and any(sum(powers) % 2 for powers in term.coupling(ndim))


def natural_order(layout: Layout) -> int:
    """The order in time to assume when the data did not tell: waves, unless a term forbids them."""
    return 1 if any(transports(term, layout.ndim) for term in layout.terms) else 2


def is_elastic(layout: Layout) -> bool:
    """Whether L is made of springs: it is linear and even, and a constant feels no force."""
    return layout.linear and natural_order(layout) == 2 and not layout.centre


def is_vector(layout: Layout) -> bool:
    """Whether the channels are the components of a displacement."""
    return any(term.linear and not term.mixes for term in layout.terms)


def is_symmetric(layout: Layout, coefficients: Tensor) -> bool:
    """Whether L conserves energy: it is linear and even, and φ_oi = φ_io to rounding."""
    if not layout.linear or natural_order(layout) == 1 or layout.inputs != layout.outputs:
        return False
    if layout.inputs == 1:
        return True
    kernels = coefficients.detach().cpu().double().numpy()
    kernels = kernels.reshape(-1, layout.columns * layout.slots, kernels.shape[-1])
    each = (kernels[:, layout.places(term)] for term in layout.terms)
    tolerance = round_off(coefficients.dtype)
    return all(abs(own - own.swapaxes(-2, -3)).max() <= tolerance * abs(own).max() for own in each)


def round_off(dtype: torch.dtype) -> float:
    """The relative size below which a negative ω² is blamed on the kernel's rounding."""
    return min(max(100 * torch.finfo(dtype).eps, 1e-12), 1e-2)


def require_linear(layout: Layout, what: str, remedy: str) -> None:
    """Refuse terms that have no modes."""
    for term in layout.terms:
        if not term.linear:
            raise ValueError(
                f'{what} has no meaning with the "{term.name}" term, which may be nonlinear in u. '
                f"{remedy}"
            )


def require_second_order(layout: Layout, what: str, remedy: str) -> None:
    """Refuse terms that belong in an equation of first order in time."""
    for term in layout.terms:
        if transports(term, layout.ndim):
            raise ValueError(
                f'{what} has no meaning with the "{term.name}" term, which carries u along in '
                f"u_t = L[u] and makes the waves of u_tt = L[u] grow. {remedy}"
            )
