"""The samples that are kept beside the sums, and a fitted equation's value on them."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.geometry.grid import crop
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.operator.core import Operator

_FIRST = 3  # samples that are kept whatever their size
_VALUES = 2**18  # of u, up to which more are kept
_STRONGER = 2  # the factor in f at which later samples go before the kept ones


@dataclass(frozen=True)
class Examples:
    """Some `restricted` samples of one shape.

    Attributes:
        numbers: (samples,) the place of each in all the data, or its group if it has one.
        leading: how many come from the start of one batch.
    """

    batch: Batch
    numbers: np.ndarray
    leading: int

    @classmethod
    def of(cls, batch: Batch) -> "Examples":
        """The first samples, and as many others as fit, drawn from the whole batch."""
        leading = min(_FIRST, len(batch))
        others = leading + np.random.default_rng(0).permutation(len(batch) - leading)
        chosen = [*range(leading), *sorted(others[: max(_room(batch) - leading, 0)].tolist())]
        numbers = np.array(chosen) if batch.groups is None else np.asarray(batch.groups)[chosen]
        whole = len(chosen) == len(batch)
        return cls((batch if whole else batch.take(chosen)).copy(), numbers, leading)

    @property
    def head(self) -> Batch:
        """The leading samples."""
        return self.batch.take(slice(self.leading))

    def merged(self, later: "Examples", earlier_samples: int) -> "Examples":
        """Add later samples, in front if they are much stronger: a trajectory may start at rest."""
        if later.batch.groups is None:
            later = replace(later, numbers=later.numbers + earlier_samples)
        stronger = _size(later.head) > _STRONGER * _size(self.head)
        first, second = (later, self) if stronger else (self, later)
        room = _room(first.batch) - len(first.batch)
        if room <= 0 or not _alike(first.batch, second.batch):
            return first
        numbers = np.append(first.numbers, second.numbers[:room])
        return replace(
            first, batch=_joined(first.batch, second.batch.take(slice(room))), numbers=numbers
        )


def predict(
    batch: Batch, layout: Layout, basis: Basis, quadrature: str, unknowns: Tensor
) -> Tensor:
    """L[u] plus the local terms, shaped like the f of a `restricted` batch; 0 where unobserved.

    `unknowns` is (slots · basis.size + local terms, columns).
    """
    size = layout.slots * basis.size
    coefficients = unknowns[:size].T.unflatten(1, (layout.slots, basis.size))
    with torch.no_grad():
        kernels = layout, basis, quadrature, coefficients
        values = Operator(*kernels, batch.geometry, material=batch.material).apply(batch.u)
    values = on_equations(batch, values)
    if batch.local is not None:
        values = values + batch.local.movedim(1, -1) @ unknowns[size:, 0]
    return values if batch.observed is None else values * batch.observed


def on_equations(batch: Batch, field: Tensor) -> Tensor:
    """Filter and crop a field (..., samples or frames, channels, *points) as the batch's f is."""
    axes = batch.f.ndim - 2
    if batch.time_filter is not None:
        filtered = torch.tensordot(batch.time_filter.to(field), field.movedim(-axes - 2, 0), 1)
        field = filtered.movedim(0, -axes - 2)
    sizes = zip(field.shape[-axes:], batch.f.shape[2:], strict=True)
    return crop(field, [(outer - inner) // 2 for outer, inner in sizes])


def _room(batch: Batch) -> int:
    """How many samples of this size may be kept."""
    return _VALUES // max(batch.u[0].numel(), batch.f[0].numel())


def _size(batch: Batch) -> float:
    return float((batch.f if batch.observed is None else batch.f * batch.observed).norm())


def _alike(first: Batch, second: Batch) -> bool:
    plain = first.time_filter is None and second.time_filter is None
    plain &= (first.material is None) == (second.material is None)
    return plain and first.geometry == second.geometry and first.u.shape[1:] == second.u.shape[1:]


def _joined(first: Batch, second: Batch) -> Batch:
    fields: dict = {}
    ones_like = {"observed": "f", "known": "u"}
    for name, like in (dict.fromkeys(["u", "f", "local", "material"], "") | ones_like).items():
        parts = [getattr(batch, name) for batch in (first, second)]
        if any(part is not None for part in parts):
            fields[name] = torch.cat(
                [
                    torch.ones_like(getattr(batch, like)[:, :1]).bool() if part is None else part
                    for batch, part in zip((first, second), parts, strict=True)
                ]
            )
    if first.groups is not None and second.groups is not None:
        fields["groups"] = np.append(first.groups, second.groups)
    return replace(first, **fields)
