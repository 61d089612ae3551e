"""Whether pairs (u, f) have a direction, which a network of even kernels cannot learn."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchnlk._errors import warn
from torchnlk.nn.batches import is_cloud
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.nn.operator import NonlocalOperator
from torchnlk.training.objective import Batch

_SPLINES, _CHANNELS, _POINTS = 4, 2, 2**13  # keep the check to a fraction of a second
_FEWEST = 2**10  # points
_RIDGE = 1e-4
# Of the squared error that symmetric features leave, those with a direction must remove this share.
# It is 0.3 or more for the transport problems in experiments/operators, and 0.01 for Darcy flow.
_GAIN = 0.15
_EXPLAINED = 1e-3  # a share of f² under which what is left says nothing


def check_reflection(model: nn.Module, batches: Iterable[Batch]) -> None:
    """Warn if the model is a network that commutes with mirror images, and the data does not."""
    if not isinstance(model, NonlocalOperator) or model.coordinates:
        return
    layer = next(m for m in model.modules() if isinstance(m, NonlocalLayer))
    if not set(layer.terms) <= {"difference", "convolution"}:
        return
    if (gain := gain_of_direction(layer, batches)) > _GAIN:
        warn(
            "This network cannot tell left from right, and the data can: in a small regression, "
            f"terms with a direction remove {gain:.0%} of the squared error that the others leave. "
            'Build the network with block="product".'
        )


@torch.no_grad()
def gain_of_direction(like: NonlocalLayer, batches: Iterable[Batch]) -> float:
    """The share of the held-out squared error that features with a direction remove.

    f is regressed on u, its even and odd integrals, and their products.
    """
    batches = [batch for batch in batches if batch.u.shape[2:] == batch.f.shape[2:]]
    size = (1 + like.ndim) * _SPLINES
    options = {name: like.config()[name] for name in ("horizon", "ndim", "boundary", "quadrature")}
    if not any(is_cloud(batch.where) for batch in batches):
        options["horizon"] *= 2  # a network reaches further than a layer; on a grid that is free
    with torch.random.fork_rng(devices=[]):
        probe = NonlocalLayer(1, size, num_basis=_SPLINES, terms="difference,drift", **options)
    probe.weight.copy_(torch.eye(size).view_as(probe.weight))
    parts = [_at_points(probe, b) for b in batches]
    if (count := sum(len(f) for _, f in parts)) < _FEWEST:
        return 0.0
    kept = torch.randperm(count, generator=torch.Generator().manual_seed(0))[:_POINTS].sort().values
    fields, f = (torch.cat(each)[kept].double() for each in zip(*parts, strict=True))
    # A field's bits mark the axes along which a mirror image changes its sign.
    bits = [0] * (1 + _SPLINES) + [2**axis for axis in range(like.ndim) for _ in range(_SPLINES)]
    odd = torch.tensor([0, *bits * (fields.shape[1] // len(bits))])
    fields = nn.functional.pad(fields - fields.mean(0) * (odd[1:] == 0), (1, 0), value=1)
    a, b = torch.triu_indices(len(odd), len(odd))
    features = nn.functional.normalize(fields[:, a] * fields[:, b], dim=0, eps=1e-300)
    symmetric, every = _held_out(features[:, odd[a] == odd[b]], f), _held_out(features, f)
    return (symmetric - every) / max(symmetric, _EXPLAINED * float(f.square().mean()))


def _at_points(probe: NonlocalLayer, batch: Batch) -> tuple[Tensor, Tensor]:
    """u and its integrals, and f, with a row for each observed point of each sample."""
    channels = batch.u[:, :_CHANNELS].float().cpu().split(1, 1)
    fields = torch.cat([part for u in channels for part in (u, probe(u, batch.where[0]))], 1)
    seen = torch.ones_like(batch.f, dtype=torch.bool) if batch.observed is None else batch.observed
    seen = seen.all(1).cpu()
    return fields.movedim(1, -1)[seen], batch.f.cpu().movedim(1, -1)[seen]


def _held_out(features: Tensor, f: Tensor) -> float:
    """The mean squared error on the second half of the rows, of a ridge fitted to the first."""
    (first, second), (known, unknown) = features.chunk(2), f.chunk(2)
    normal = first.T @ first + _RIDGE * torch.eye(first.shape[1], dtype=first.dtype)
    return float((second @ torch.linalg.solve(normal, first.T @ known) - unknown).square().mean())
