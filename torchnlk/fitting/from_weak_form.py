"""Fitting frames through their weak form, as pairs are fitted."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from torchnlk._errors import KernelWarning
from torchnlk.assembly.batch import Batch
from torchnlk.fitting.describe import describe
from torchnlk.fitting.fit_kernel import gather
from torchnlk.fitting.result import KernelFit
from torchnlk.kernel.local import ADVECTION, uncentring
from torchnlk.operator.core import Operator
from torchnlk.solver.closed_form import Estimate, solve
from torchnlk.solver.options import Options
from torchnlk.trajectories.hindcast import forecast_held_out
from torchnlk.trajectories.tracks import Track
from torchnlk.trajectories.weak_form import WeakForm

_REFIT_VALUES = 2**18  # of f, in a fit that only starts a forecast or a rollout
_EXAMPLE_VALUES = 2**14  # on which the checks look for a missing term
# Beside advection, a kernel of under so many cells stands for derivatives. Its values alternate in
# sign, which a prior for smooth kernels would damp.
_DERIVATIVES = 5
_LAPLACIAN = {"num_basis": 1, "degree": 0, "stable": True}  # over one cell


def fit_weak_form(form: WeakForm, distributed: bool, **settings: Any) -> KernelFit:
    """The settings are those of `gather`. The caller issues the warnings."""
    frames, local = form.frames, form.local
    cells = (settings["horizon"] or math.inf) / frames.geometry.step
    options = {name: settings[name] for name in settings.keys() & asdict(Options())}
    if ADVECTION in local.names and cells < _DERIVATIVES and Options(**options).adapted:
        settings["strength"] = 0.0

    def examples(names: tuple[str, ...], noise: float) -> Batch:
        return form.sample(_EXAMPLE_VALUES, replace(local, names=names), noise)

    def refit(others: list[Track]) -> list[Operator]:
        models = [settings | {"horizon": fit.horizon}]
        if form.order == 1 and frames.steps:
            models.append({"horizon": max(frames.steps), **_LAPLACIAN})
        return quick_fits(form, models, others)

    fit = describe(_estimate(form, form, distributed=distributed, **settings), examples)
    # A periodic medium's response does fall away towards the wavenumber of its period, which the
    # checks would take for the work of correlated noise.
    found = tuple(f for f in fit.diagnostics.findings if f.check != "noise_u" or not frames.average)
    to_powers = uncentring(local.names, local.centre)
    values = to_powers @ list(fit.local.values())
    deviations = np.abs(to_powers) @ list(fit.diagnostics.local_std.values())
    diagnostics = replace(
        fit.diagnostics,
        findings=found,
        local_std=dict(zip(local.names, deviations.tolist(), strict=True)),
        frames=forecast_held_out(frames, form.order, refit),
    )
    return replace(
        fit, local=dict(zip(local.names, values.tolist(), strict=True)), diagnostics=diagnostics
    )


def quick_fits(
    form: WeakForm, models: list[dict[str, Any]], tracks: list[Track] | None = None
) -> list[Operator]:
    """The operator for each of the settings, from a sample of the equations."""
    batch, local, operators = form.sample(_REFIT_VALUES, tracks=tracks), form.local, []
    for settings in models:
        with warnings.catch_warnings(action="ignore", category=KernelWarning):  # not the user's fit
            estimate = _estimate(form, [batch], **settings)
        sums, size = estimate.problem.sums, len(estimate.coefficients)
        values = uncentring(local.names, local.centre) @ estimate.unknowns[size:, 0].numpy()
        kernels = sums.layout, estimate.basis, sums.model.quadrature, estimate.kernels
        named = dict(zip(local.names, values.tolist(), strict=True))
        operators.append(Operator(*kernels, sums.geometry, local=named))
    return operators


def _estimate(form: WeakForm, batches: Iterable[Batch], **settings: Any) -> Estimate:
    settings |= {"local": form.local.names, "order": form.order, "noise_u": form.frames.deviation}
    return solve(*gather(batches, **settings), form.order)
