"""The few samples that are kept beside the sums, and a fitted equation's value on them."""

import torch
from torch import Tensor

from torchnlk.geometry.grid import crop
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.nn import functional
from torchnlk.rkhs.batch import Batch

_EXAMPLES = 3
_STRONGER = 2  # the factor in f at which later samples replace the kept ones


def kept_examples(kept: Batch | None, batch: Batch) -> Batch:
    """The first samples, unless later ones are much stronger: a trajectory may start at rest."""
    head = batch.take(slice(_EXAMPLES))
    if kept is not None and _size(head) <= _STRONGER * _size(kept):
        return kept
    return head.copy()


def predict(
    batch: Batch, layout: Layout, basis: Basis, quadrature: str, unknowns: Tensor
) -> Tensor:
    """L[u] plus the local terms, shaped like the f of a `restricted` batch; 0 where unobserved.

    `unknowns` is (slots · basis.size + local terms, columns).
    """
    size = layout.slots * basis.size
    coefficients = unknowns[:size].T.unflatten(1, (layout.slots, basis.size))
    with torch.no_grad():
        values = functional.bind(layout, basis, quadrature, coefficients, batch.geometry)(batch.u)
    if batch.blend is not None:
        values = torch.tensordot(batch.blend.to(values), values, 1)
    rim = [(a - b) // 2 for a, b in zip(values.shape[2:], batch.f.shape[2:], strict=True)]
    values = crop(values, rim)
    if batch.local is not None:
        values = values + batch.local.movedim(1, -1) @ unknowns[size:, 0]
    return values if batch.observed is None else values * batch.observed


def _size(batch: Batch) -> float:
    return float((batch.f if batch.observed is None else batch.f * batch.observed).norm())
