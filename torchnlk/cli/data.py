"""From opened files to the equations that the commands fit and score. It loads torch."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import distributed

from torchnlk.assembly import inputs
from torchnlk.assembly.batch import Batch, Geometry
from torchnlk.cli import console
from torchnlk.fitting import KernelFit
from torchnlk.fitting.fit_kernel import fit_sums, gather
from torchnlk.fitting.fit_trajectories import fit_recordings, weak_form
from torchnlk.fitting.validation import residual_on
from torchnlk.io import DataStream
from torchnlk.kernel.local import resolve_local
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE


def closed_form(
    stream: DataStream,
    horizon: float | None,
    quadrature: str | None,
    *,
    boundary: str | None,
    local: Any = (),
    order: int | None = None,
    average: float | None = None,
    **settings: Any,
) -> KernelFit:
    """Fit the files. A flag that was left out takes the files' value, or the default.

    In a process group, each process sums its share of the pairs, and all but the first then exit.
    """
    settings["horizon"] = stream.horizon if horizon is None else horizon
    settings["quadrature"] = DEFAULT_QUADRATURE if quadrature is None else quadrature
    boundary, shared = boundary or stream.boundary or "valid", distributed.is_initialized()
    geometry = _geometry(stream, boundary)
    if recordings := stream.recordings:
        if shared:
            _leave_to_first_process()
            console.note("Trajectories are filtered in one pass, so one process fits them.")
        settings |= {"geometry": geometry, "local": local, "order": order, "average": average}
        return fit_recordings(recordings, **settings)
    for flag, value in (("--order", order), ("--average", average)):
        if value is not None:
            raise ValueError(f"{flag} is for trajectories, and these are pairs. Leave it out.")
    local, share = resolve_local(local, geometry), range(stream.samples)
    if shared:
        rank, count = distributed.get_rank(), distributed.get_world_size()
        share = range(*(-(-place * stream.samples // count) for place in (rank, rank + 1)))
    labels = {label for part in stream.parts if part.cloud for label in part.cloud.labels}
    pairs = _Pairs(stream, boundary, local, share)
    gathered = gather(pairs, local=local, species=tuple(labels), distributed=shared, **settings)
    if shared:
        _leave_to_first_process()
    return fit_sums(*gathered)


def equations(fit: KernelFit, stream: DataStream) -> Iterable[Batch]:
    """The batches of these files, as often as asked for, made as those of the fit were."""
    local, recordings = tuple(fit.local), stream.recordings
    if not recordings:
        return _Pairs(stream, fit.boundary, local, range(stream.samples))
    if fit.order is None:
        raise ValueError(
            "These files hold trajectories, and the kernel was fitted to pairs, so its order in "
            "time is not known. Pass pairs, or fit the kernel to trajectories."
        )
    geometry, terms = _geometry(stream, fit.boundary), fit.solution.layout.terms
    return weak_form(
        recordings, geometry, order=fit.order, terms=terms, local=local, average=fit.average
    )


def score(fit: KernelFit, stream: DataStream) -> float:
    """The fit's relative residual on these files."""
    return residual_on(fit, equations(fit, stream))


@contextmanager
def process_group() -> Iterator[bool]:
    """Join the processes that torchrun started, if it did. Yields whether this is the first."""
    if "TORCHELASTIC_RUN_ID" not in os.environ or os.environ.get("WORLD_SIZE", "1") == "1":
        yield True
        return
    distributed.init_process_group("gloo")  # the sums are on the CPU
    try:
        yield distributed.get_rank() == 0
    finally:
        if distributed.is_initialized():
            distributed.destroy_process_group()


def _leave_to_first_process() -> None:
    rank = distributed.get_rank()
    distributed.barrier()
    distributed.destroy_process_group()
    if rank:
        raise SystemExit(0)


@dataclass(frozen=True)
class _Pairs:
    """The samples of `share`, counted through all files. Files outside it are not read."""

    stream: DataStream
    boundary: str
    local: tuple[str, ...]
    share: range

    def __iter__(self) -> Iterator[Batch]:
        end = 0
        for part in self.stream.parts:
            start, end = end, end + part.samples
            if max(start, self.share.start) >= min(end, self.share.stop):
                continue
            # Spacings of several files agree only to round-off, so the first stands for all.
            geometry = _geometry(part if part.cloud else self.stream, self.boundary)
            for u, f, mask, _ in part:
                own = slice(max(self.share.start - start, 0), max(self.share.stop - start, 0))
                start += len(u)
                if len(u[own]):
                    seen = None if mask is None else mask[own]
                    yield from inputs.batches(u[own], f[own], seen, geometry, self.local)


def _geometry(stream: DataStream, boundary: str) -> Geometry:
    return inputs.geometry_of(stream.dx, stream.cloud, stream.ndim, boundary)
