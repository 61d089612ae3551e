"""The weights of terms over the whole box of offsets, straight from their couplings."""

import numpy as np
import torch
from torch import Tensor

from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import Quadrature
from torchnlk.kernel.stencils import monomial_stencils
from torchnlk.kernel.terms import StencilTerm


def term_stencils(rule: Quadrature, basis: Basis, term: StencilTerm) -> np.ndarray:
    """Each basis function's weights in the integrals: (basis.size, parts, size, size, *box)."""
    return sum(
        np.einsum("pab,n...->npab...", matrix, monomial_stencils(rule, basis, powers, term.centre))
        for powers, matrix in term.coupling(len(rule.spacing)).items()
    )


def stencil(layout: Layout, rule: Quadrature, basis: Basis, coefficients: Tensor) -> Tensor:
    """The weights (..., outputs, inputs, *box) of a linear operator without species.

    `coefficients` is (..., columns, slots, basis.size). The result is differentiable in them.
    """
    kernels, totals = coefficients.flatten(-3, -2), []
    for term in layout.terms:
        assert isinstance(term, StencilTerm) and term.linear
        table = torch.from_numpy(term_stencils(rule, basis, term)).to(kernels).flatten(4)
        own = kernels[..., torch.from_numpy(layout.places(term)[0]), :]
        totals.append(torch.einsum("...poin,npoix->...oix", own, table))
    return sum(totals[1:], totals[0]).unflatten(-1, [2 * m + 1 for m in rule.reach])
