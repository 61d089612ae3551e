"""The numbers that describe a fit: the content of summary.json."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchnlk import __version__
from torchnlk.fitting.result import KernelFit
from torchnlk.report.kernels import BAND, Truth, true_trace

Summary = dict[str, Any]


def summarize(fit: KernelFit, truth: Truth | None = None) -> Summary:
    """Plain values only. With `truth`, "error" is the relative distance to it in L²(ρ)."""
    basis, (outputs, inputs, _) = fit.solution.basis, fit.solution.coefficients.shape
    phi = fit.kernel(fit.radii).numpy()
    known = fit.identified(fit.radii).reshape(-1, len(fit.radii)).all(0).numpy()
    summary = {
        "torchnlk_version": __version__,
        "source": fit.source,
        "samples": fit.samples,
        "ndim": fit.ndim,
        "dx": fit.dx,
        "in_channels": inputs,
        "out_channels": outputs,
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
        "loss": fit.loss,
        "residual": fit.residual,
        "explained": max(1 - fit.residual**2, 0.0),
        "noise": fit.noise,
        "rank": fit.rank,
        "identified": float(np.average(known, weights=fit.rho.numpy())),
        "identified_radii": _runs(fit.radii.numpy(), known),
        "band": _ratio(fit, BAND * fit.kernel_std(fit.radii).numpy() * known, phi * known),
        "stable": fit.stable,
        "growing_mode": fit.stability.growing_mode,
        "warnings": list(fit.warnings),
    }
    if true := true_trace(truth, fit.radii.numpy()):
        summary["error"] = _ratio(fit, phi - true.phi, true.phi)
    return summary


def compare(fits: Mapping[str, KernelFit], truth: Truth | None = None) -> list[Summary]:
    """A summary of each fit, with its "label" and its relative "distance" to the first."""
    first = next(iter(fits.values()))
    reference = first.kernel(first.radii).numpy()
    summaries = []
    for label, fit in fits.items():
        phi = fit.kernel(first.radii).numpy()
        alike = phi.shape == reference.shape and fit.ndim == first.ndim
        distance = _ratio(first, phi - reference, reference) if alike else None
        summaries.append({"label": label, **summarize(fit, truth), "distance": distance})
    return summaries


def _ratio(fit: KernelFit, part: np.ndarray, whole: np.ndarray) -> float | None:
    """‖part‖ / ‖whole‖ in L²(ρ), for values at the fit's radii."""
    above, below = (np.mean(values**2 @ fit.rho.numpy()) for values in (part, whole))
    return float(np.sqrt(above / below)) if below > 0 else None


def _runs(radii: np.ndarray, flags: np.ndarray) -> list[list[float]]:
    """The first and last radius of each stretch where `flags` holds."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [[float(radii[start]), float(radii[stop - 1])] for start, stop in changes]
