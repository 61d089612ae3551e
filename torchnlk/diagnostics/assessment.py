"""How far to trust an estimate: its held-out residual, the checks and the band."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchnlk.diagnostics import band
from torchnlk.diagnostics.checks import causes, overall
from torchnlk.diagnostics.checks.short_waves import erased
from torchnlk.diagnostics.excitation import excitation
from torchnlk.diagnostics.held_out import held_out, in_own_basis
from torchnlk.diagnostics.preview import Preview, preview
from torchnlk.diagnostics.record import Diagnostics
from torchnlk.diagnostics.residuals import Residuals
from torchnlk.solver.closed_form import Estimate
from torchnlk.solver.posterior import Band
from torchnlk.solver.resolution import shells

_VALUES = 2**18  # of f that are looked at, or the leading samples if those are more


@dataclass(frozen=True)
class Assessment:
    """What a `KernelFit` and its `Solution` hold under these names."""

    loss: float
    residual: float
    held_out: float | None
    noise: float
    excited: tuple[float, float] | None
    diagnostics: Diagnostics
    preview: Preview
    posterior: Tensor
    band: Band
    shells: Tensor | None


def assess(estimate: Estimate, source: causes.Source | None = None) -> Assessment:
    """Check the estimate on the examples that its sums keep, and on those of a `source`."""
    estimate = replace(estimate, problem=in_own_basis(estimate))
    sums, size = estimate.problem.sums, len(estimate.coefficients)
    batch, data = sums.examples.batch, sums.equations
    batch = batch.take(slice(max(_VALUES // batch.f[0].numel(), sums.examples.leading)))
    residuals, loss = Residuals.of(estimate, batch), data.loss(estimate.unknowns)
    residual, (unseen, by_fold) = math.sqrt(loss / data.total), held_out(estimate)
    spectrum = excitation(residuals)

    nothing = overall.unexplained(residuals, residual)
    cause = causes.likeliest_cause(residuals, source)
    if not nothing:
        cause = erased(residuals, spectrum, cause) or cause
        cause = cause or overall.does_not_carry_over(estimate, residual, unseen)
    checked = [*causes.checked(residuals), "unexplained"]
    checked += ["held_out"] * (unseen is not None) + ["noise_u"] * (spectrum is not None)

    # `estimate.variance` may hold an allowance for model error, which is no noise.
    errors, variance = band.error_factor(residuals), loss / estimate.spare
    variance *= 1 - residuals.from_noise
    resolution = band.resolution(residuals)
    return Assessment(
        loss=loss / sums.samples,
        residual=residual,
        held_out=unseen,
        noise=math.sqrt(variance * data.count / sums.layout.outputs / sums.volume),
        excited=spectrum.excited if spectrum else None,
        diagnostics=Diagnostics(
            findings=(*overall.of_the_method(estimate), *filter(None, (nothing, cause))),
            checked=tuple(checked),
            local_std=dict(zip(sums.model.local, errors[size:].norm(dim=1).tolist(), strict=True)),
            fold_residuals=by_fold,
            blocked=sums.blocked,
        ),
        preview=preview(batch, residuals.prediction),
        posterior=errors[:size],
        band=Band(estimate.options.adapted, not nothing, sums.model.reach, resolution),
        shells=shells(sums.nodes, sums.layout),
    )
