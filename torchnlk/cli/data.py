"""From opened files to the equations that the commands fit and score. It loads torch."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor, distributed

from torchnlk._checks import choice
from torchnlk._errors import warn
from torchnlk.assembly import inputs
from torchnlk.assembly.batch import Batch
from torchnlk.cli import console
from torchnlk.fitting import KernelFit
from torchnlk.fitting.fit_kernel import fit_sums, gather
from torchnlk.fitting.fit_solutions import fit_solutions
from torchnlk.fitting.fit_trajectories import fit_recordings, weak_form
from torchnlk.fitting.validation import residual_on
from torchnlk.geometry.core import Geometry, geometry_of
from torchnlk.io import DataStream
from torchnlk.kernel.local import resolve_local
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE
from torchnlk.kernel.terms import resolve

_FEW_EQUATIONS = 0.25  # of the measured points: with fewer, solving uses the data far better


def fit_files(
    stream: DataStream,
    horizon: float | None,
    quadrature: str | None,
    *,
    boundary: str | None,
    method: str | None = None,
    order: int | None = None,
    average: float | None = None,
    **settings: Any,
) -> KernelFit:
    """Fit the files. A flag that was left out takes the files' value, or the default.

    In a process group each process sums its share, and all but the first then exit.
    """
    settings["horizon"] = horizon = stream.horizon if horizon is None else horizon
    settings["quadrature"] = DEFAULT_QUADRATURE if quadrature is None else quadrature
    boundary = boundary or stream.boundary
    if recordings := stream.recordings:
        geometry = _one_geometry(stream, boundary or "valid")
        settings |= {"geometry": geometry, "method": method, "order": order, "average": average}
        fit = fit_recordings(recordings, distributed=distributed.is_initialized(), **settings)
        _leave_to_first_process()
        return fit
    for flag, value in (("--order", order), ("--average", average)):
        if value is not None:
            raise ValueError(f"{flag} is for trajectories, and these are pairs. Leave it out.")
    method = method or ("solutions" if _has_few_sensors(stream, horizon) else "pairs")
    if choice("method", method, ("pairs", "solutions")) == "pairs":
        return _fit_pairs(stream, boundary or "valid", **settings)
    _leave_to_first_process()
    boundary = boundary or "zeros"
    console.note(
        f"Fitting the measured u through solutions of L[u] = f, with --boundary {boundary}."
    )
    if horizon is None:
        raise ValueError("A fit through solutions cannot estimate the horizon. Pass --horizon.")
    return fit_solutions(**_measured(stream), ndim=stream.ndim, boundary=boundary, **settings)


def closed_form(stream: DataStream, horizon: float | None, *others: Any, **given: Any) -> KernelFit:
    """`fit_files` by linear equations, which are what training needs."""
    method = "weak" if stream.recordings else "pairs"
    try:
        return fit_files(stream, horizon, *others, method=method, **given)
    except ValueError as error:
        if method == "weak" or not _has_few_sensors(stream, horizon):
            raise
        raise ValueError(
            f"{error} Training needs u at most points, and these files have it at few. "
            "`torchnlk fit` fits such data through solutions."
        ) from error


def _fit_pairs(
    stream: DataStream,
    boundary: str,
    *,
    terms: Any,
    local: Any,
    harmonics: int = 0,
    **settings: Any,
) -> KernelFit:
    local, share = resolve_local(local, _geometry(stream, boundary)), range(stream.samples)
    if shared := distributed.is_initialized():
        rank, count = distributed.get_rank(), distributed.get_world_size()
        share = range(*(-(-place * stream.samples // count) for place in (rank, rank + 1)))
    labels = {label for part in stream.parts if part.cloud for label in part.cloud.labels}
    settings |= {"terms": resolve(terms, harmonics), "local": local, "species": tuple(labels)}
    gathered = gather(_Pairs(stream, boundary, local, share), distributed=shared, **settings)
    _leave_to_first_process()
    fit = fit_sums(*gathered)
    # The sums do not keep a material that differs from sample to sample.
    if stream.on_one_body and (own := stream.constant("material")) is not None:
        return replace(fit, material=torch.from_numpy(own[:, 0]).squeeze(0))
    return fit


def _has_few_sensors(stream: DataStream, horizon: float | None) -> bool:
    """Whether f is known everywhere, and the gaps in u would spoil most equations of pairs."""
    file = stream.files[0]
    blocks, _ = file.fields["u"].probe_window()
    u, f = (file.read(role, blocks)[:, 0] for role in "uf")
    gaps = np.isnan(u).any(axis=1).reshape(len(u), -1)
    if not gaps.any() or np.isnan(f).any() or u.shape != f.shape or not stream.on_one_body:
        return False
    geometry, whole = _geometry(stream, "zeros"), 0
    points = geometry.positions(u.shape[2:])
    for own in gaps:
        nearest, _ = scipy.spatial.cKDTree(points[own]).query(points[~own])
        whole += (nearest > (horizon or 3 * geometry.step)).sum()
    return whole < _FEW_EQUATIONS * (~gaps).sum()


def _measured(stream: DataStream) -> dict[str, Any]:
    """The files as the arguments of `fit_solutions` that describe the data."""
    _one_geometry(stream, "zeros")
    arguments: dict[str, Any] = {role: stream.load(role)[:, 0] for role in "uf"}
    arguments |= {"dx": stream.dx, "cloud": stream.cloud, "held": stream.held}
    if (values := stream.constant("values")) is not None:
        arguments["values"] = values
    if (material := stream.constant("material")) is not None:
        arguments["material"] = material[:, 0]
    return arguments


def equations(fit: KernelFit, stream: DataStream) -> Iterable[Batch]:
    """The batches of these files, as often as asked for, made as those of the fit were."""
    local, recordings = tuple(fit.local), stream.recordings
    if not recordings:
        # Files without a material are of the fit's body, unless that had one for each sample.
        shape = stream.files[0].fields["u"].shape[3:]
        own = None if "material" in stream.files[0].fields else fit.material_for(None, shape, 1)
        return _Pairs(stream, fit.boundary, local, range(stream.samples), own)
    if fit.order is None:
        raise ValueError(
            "These files hold trajectories, and the kernel was fitted to pairs, so its order in "
            "time is not known. Pass pairs, or fit the kernel to trajectories."
        )
    geometry, terms = _one_geometry(stream, fit.boundary), fit.solution.layout.terms
    how: dict[str, Any] = {"order": fit.order, "average": fit.average, "horizon": fit.horizon}
    return weak_form(recordings, geometry, terms=terms, local=local, **how)


def score(fit: KernelFit, stream: DataStream) -> float:
    """The fit's relative residual on these files: of u if it was fitted to solutions, else of f."""
    if fit.method == "solutions" and not stream.recordings:
        arguments = _measured(stream)
        u = arguments.pop("u")
        errors = fit.solve(**arguments).numpy() - u
        return float(np.sqrt(np.nanmean(errors**2) / np.nanmean(u**2)))
    if fit.method == "rollout":
        warn("Other frames are scored by their weak form, which errs if they are far apart.")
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
    if not distributed.is_initialized():
        return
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
    material: Tensor | None = None  # for files that have none

    def __iter__(self) -> Iterator[Batch]:
        end = 0
        for part in self.stream.parts:
            start, end = end, end + part.samples
            if max(start, self.share.start) >= min(end, self.share.stop):
                continue
            # Spacings of several files agree only to round-off, so the first stands for all.
            geometry = _geometry(part if part.cloud else self.stream, self.boundary)
            for u, f, mask, material in part:
                own = slice(max(self.share.start - start, 0), max(self.share.stop - start, 0))
                start += len(u)
                if len(u[own]):
                    seen = None if mask is None else mask[own]
                    factor: Any = self.material if material is None else material
                    factor = (
                        None if factor is None else factor[own if len(factor) > 1 else slice(1), 0]
                    )
                    yield from inputs.batches(u[own], f[own], seen, geometry, self.local, factor)


def _geometry(stream: DataStream, boundary: str) -> Geometry:
    return geometry_of(stream.dx, stream.cloud, stream.ndim, boundary)


def _one_geometry(stream: DataStream, boundary: str) -> Geometry:
    if not stream.on_one_cloud:
        raise ValueError("The files' points differ, which only pairs may. Fit them apart.")
    return _geometry(stream, boundary)
