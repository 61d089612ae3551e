"""The numbers that describe a fit: the content of summary.json."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchnlk import __version__
from torchnlk.diagnostics import profiles
from torchnlk.diagnostics.lattice import without_aliases
from torchnlk.diagnostics.moduli import Limit
from torchnlk.diagnostics.profiles import BAND, Profile, Truth
from torchnlk.diagnostics.verdict.findings import Summary, findings, overall, validation_warnings
from torchnlk.trajectories.preview import ForecastPreview

if TYPE_CHECKING:
    from torchnlk.fitting.result import KernelFit


def summarize(
    fit: "KernelFit", truth: Truth | None = None, validation: float | None = None
) -> Summary:
    """Plain values only, and the verdict on them.

    With `truth`, "error" is the relative distance to it in L²(ρ). `validation` is the relative
    residual on other data.
    """
    kernels, band = profiles.profiles(fit.solution, fit.radii, harmonics=True), fit.solution.band
    kernels = without_aliases(kernels, fit.geometry(), fit.horizon, fit.solution.layout)
    summary = {
        "torchnlk_version": __version__,
        **_model(fit),
        "loss": fit.loss,
        "residual": fit.residual,
        "held_out": fit.held_out,
        "validation": validation,
        "explained": max(1 - fit.residual**2, 0.0),
        "noise": fit.noise,
        "noise_u": fit.noise_u,
        "rank": fit.rank,
        "coarse": fit.cloud is None and band is not None and band.resolution is None,
        **_identified(kernels, fit.radii.numpy()),
        **_moduli(fit.limit),
        **_in_time(fit),
        "warnings": list(fit.warnings),
        "checked": list(fit.diagnostics.checked),
        "failed": [finding.check for finding in fit.diagnostics.findings],
    }
    summary["warnings"] += validation_warnings(summary)
    if truth is not None:
        radial = profiles.profiles(fit.solution, fit.radii)
        summary["error"] = profiles.distance(radial, profiles.true_profiles(truth, radial))
    parts = findings(summary)
    summary["verdict"] = asdict(overall(summary, parts)) | {"findings": list(map(asdict, parts))}
    return summary


def compare(
    fits: Mapping[str, "KernelFit"],
    truth: Truth | None = None,
    validation: Mapping[str, float | None] | None = None,
) -> list[Summary]:
    """A summary of each fit, with its "label" and its relative "distance" to the first."""
    first = next(iter(fits.values()))
    reference = profiles.profiles(first.solution, first.radii)
    summaries = []
    for label, fit in fits.items():
        alike = (fit.ndim, set(fit.terms)) == (first.ndim, set(first.terms))
        alike &= fit.solution.coefficients.shape[:2] == first.solution.coefficients.shape[:2]
        own = profiles.on_radii_of(reference, fit.solution) if alike else None
        distance = None if own is None else profiles.distance(own, reference)
        summary = summarize(fit, truth, (validation or {}).get(label))
        summaries.append({"label": label, **summary, "distance": distance})
    return summaries


def _model(fit: "KernelFit") -> Summary:
    basis, layout = fit.solution.basis, fit.solution.layout
    return {
        "source": fit.source,
        "samples": fit.samples,
        "ndim": fit.ndim,
        "dx": fit.dx,
        "points": None if fit.cloud is None else len(fit.cloud),
        "species": list(fit.species),
        "in_channels": layout.inputs,
        "out_channels": layout.outputs,
        "terms": list(fit.terms),
        "harmonics": layout.harmonics,
        "material": fit.material is not None,
        "masses": fit.cloud is not None and fit.cloud.masses is not None,
        "method": fit.method,
        "local": dict(fit.local),
        "local_band": {name: BAND * std for name, std in fit.diagnostics.local_std.items()},
        "order": fit.order,
        "average": fit.average,
        "horizon": fit.horizon,
        "boundary": fit.boundary,
        "quadrature": fit.quadrature,
        "basis": basis.kind,
        "num_basis": basis.size,
        "degree": basis.degree,
        "regularizer": fit.regularizer,
        "adapted": fit.adapted,
        "selector": fit.selector,
        "strength": fit.strength,
    }


def _identified(kernels: Sequence[Profile], radii: np.ndarray) -> Summary:
    """A radius counts for a measure if φ is identified there in every pair of channels."""
    by_measure: dict[Any, list[Profile]] = {}
    for kernel in kernels:
        by_measure.setdefault(kernel.name._replace(channels=None), []).append(kernel)
    known, shares = [], []
    somewhere, missed = np.zeros(len(radii), bool), np.zeros(len(radii), bool)
    for group in by_measure.values():
        flags = np.all([kernel.identified for kernel in group], 0)
        known += [replace(kernel, rho=kernel.rho * flags) for kernel in group]
        if group[0].rho.any():
            shares.append(np.average(flags, weights=group[0].rho))
        somewhere |= np.isin(radii, group[0].r[flags])
        missed |= np.isin(radii, group[0].r[~flags])
    return {
        "identified": float(np.mean(shares)) if shares else 0.0,
        "identified_radii": _runs(radii, somewhere & ~missed),
        "shells": radii[somewhere | missed].tolist() if kernels[0].discrete else None,
        "band": profiles.relative_size(known, [BAND * kernel.std for kernel in known]),
    }


def _moduli(limit: Limit | None) -> Summary:
    constants = limit.constants if limit else {}
    value, std = (limit.value, limit.std) if limit else (None, None)
    return {
        "moduli": None if value is None else value.tolist(),
        "moduli_band": None if std is None else (BAND * std).tolist(),
        "constants": {name: value for name, (value, _) in constants.items()},
        "constants_band": {name: BAND * std for name, (_, std) in constants.items()},
        "isotropic": bool(limit and limit.isotropic),
        "long_waves": bool(limit and limit.seen),
    }


def _in_time(fit: "KernelFit") -> Summary:
    spreading = fit.limit.constants.get("D") if fit.order == 1 and fit.limit else None
    frames = fit.diagnostics.frames
    return {
        "stable": fit.stable,
        "growing_mode": fit.stability.growing_mode,
        "growth_cause": fit.stability.cause,
        "saturates": fit.stability.saturates,
        "stability_complete": fit.stability.complete,
        "wave_speeds": dict(fit.wave_speeds),
        "diffusivity": spreading and spreading[0],
        "diffusivity_band": spreading and BAND * spreading[1],
        "excited": fit.excited and list(fit.excited),
        "forecast": frames and _forecast(frames),
    }


def _forecast(frames: ForecastPreview) -> Summary:
    """The errors at the last frame."""
    return {
        "frames": frames.label,
        "time": float(frames.t[-1]),
        "error": float(frames.error[-1]),
        "unchanged": float(frames.unchanged[-1]),
        "diffusion": None if frames.diffusion is None else float(frames.diffusion[-1]),
        "noise": frames.noise,
    }


def _runs(radii: np.ndarray, flags: np.ndarray) -> list[list[float]]:
    """The first and last radius of each stretch where `flags` holds."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [[float(radii[start]), float(radii[stop - 1])] for start, stop in changes]
