"""Does the kernel bend to make up for the Riemann sum, as it need not under another rule?"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.nodes import GridNodes
from torchnlk.assembly.sums import Collector
from torchnlk.diagnostics.checks.subject import SIZEABLE, Cause, Subject
from torchnlk.diagnostics.record import Finding
from torchnlk.geometry.grid import crop
from torchnlk.kernel.quadrature import Quadrature, quadrature_rule
from torchnlk.solver.closed_form import Estimate, solve
from torchnlk.solver.options import Options
from torchnlk.solver.resolution import Resolution
from torchnlk.solver.strength import select

_DIFFERENT = 1.5 * SIZEABLE  # in L²(ρ). The band allows for less.
_MOST = 0.5  # of the residual. If the other rule removes so much, a smaller difference counts.
_CELLS = 16  # in a horizon, past which the two rules do not differ by that much
_EVIDENT = 6.0  # in −2 log evidence: odds of 20 to 1, for a kernel that is suspect already
_VALUES = 2**17  # of u, up to which whole examples are refitted


def applies(subject: Subject) -> bool:
    """The sum is Riemann's, over few cells. With noise in u the two evidences do not compare."""
    nodes = subject.sums.nodes
    coarse = isinstance(nodes, GridNodes) and nodes.horizon <= _CELLS * nodes.step
    return coarse and nodes.pointwise and subject.sums.layout.linear and not subject.own.noise_u


def causes(subject: Subject) -> Iterator[Cause]:
    """If the kernel is rough on the scale of a cell, fit the examples under both rules."""
    sums, nodes = subject.sums, subject.sums.nodes
    assert isinstance(nodes, GridNodes)
    radii, kernels = torch.from_numpy(nodes.radii), subject.estimate.kernels
    rho = sums.rho[sums.layout.measure_of]

    def size(values: torch.Tensor) -> float:
        return math.sqrt(float((rho * values.square()).sum()))

    ours = subject.estimate.basis.evaluate(kernels, radii)
    rough = Resolution(nodes.step, subject.edge).deviation(subject.estimate.basis, kernels, radii)
    if size(rough.expand_as(ours)) < SIZEABLE * size(ours):
        return
    try:
        rule = quadrature_rule("interpolated", nodes.horizon, nodes.rule.spacing)
        riemann, interpolated = _refits(subject, nodes.rule, rule)
    except ValueError:  # too few equations are left, or the rule is too large
        return
    ours, theirs = (e.basis.evaluate(e.kernels, radii) for e in (riemann, interpolated))
    difference = size(ours - theirs) / (size(theirs) or math.inf)
    before, after = (e.regression.loss(e.kernels.flatten(1).T) for e in (riemann, interpolated))
    share = min(max(1 - after / before, 0), 1 - 1e-12) if before else 0.0
    # In 1-D, or within two cells, both rules give the same stencils, and only their priors differ.
    distinct = sums.layout.ndim > 1 and subject.extent > 2
    matters = difference > SIZEABLE if share > _MOST else distinct and difference > _DIFFERENT
    if matters and _score(riemann) - _score(interpolated) > _EVIDENT:
        message = (
            f"The Riemann sum is too coarse for this kernel, which bends by {difference:.0%} to "
            'make up for it. quadrature="interpolated" (--quadrature interpolated) fits clearly '
            "better."
        )
        yield Cause(Finding("quadrature", message, share), -math.log1p(-share))


def _refits(subject: Subject, own: Quadrature, wider: Quadrature) -> tuple[Estimate, Estimate]:
    """Default fits of the same equations, under the Riemann sum and the interpolated rule."""
    batch = subject.batch if subject.batch.u.numel() <= _VALUES else subject.window.batch
    valid = getattr(batch.geometry, "boundary", None) == "valid"
    rim = (np.subtract(wider.reach, own.reach) * valid).tolist()
    if (np.array(batch.f.shape[2:]) <= 2 * np.array(rim)).any():
        raise ValueError("The interpolated rule leaves no interior points.")
    batch = batch.cropped(rim)

    def refit(batch: Batch, quadrature: str) -> Estimate:
        model = replace(subject.sums.model, quadrature=quadrature)
        return solve(Collector(model, noise=False).add([batch]).result(), Options(noise_u=0))

    estimate = subject.estimate
    whole = not valid and batch.f.numel() == subject.sums.equations.count
    if not (whole and estimate.options.adapted and estimate.amplitudes is not None):
        known = None if batch.known is None else crop(batch.known, rim)
        estimate = refit(replace(batch, u=crop(batch.u, rim), known=known), "riemann")
    return estimate, refit(batch, "interpolated")


def _score(estimate: Estimate) -> float:
    """−2 log evidence, on a scale that both rules share."""
    ridge = replace(estimate.ridge, total=estimate.regression.total)  # without the guard's error
    return select(ridge, "evidence").score + ridge.count * math.log(ridge.total)
