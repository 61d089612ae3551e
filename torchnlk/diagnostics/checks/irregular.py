"""On scattered points, is f an integral over the field rather than a sum over the points?

The sum errs by an amount that changes from point to point, and a fit bends φ to make that small.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse

from torchnlk.assembly.nodes import CloudNodes
from torchnlk.diagnostics.checks.neighbours import OnCloud
from torchnlk.diagnostics.checks.residual import Gain
from torchnlk.diagnostics.checks.subject import Cause, Subject
from torchnlk.diagnostics.checks.window import Window
from torchnlk.kernel.terms import StencilTerm

_DEGREE = 4  # of the polynomials that stand for u, if there are enough neighbours
_PER_MONOMIAL = 2  # neighbours
_DAMPING = 1e-6  # for neighbours that lie in a line or a plane
_OFF_CENTRE = 0.1  # of the radius. A point whose neighbours lie further to one side is at an edge.
_ABSENT = 0.5  # the share of the sum's error that f must lack
_SLIGHT = 1e-4  # of the signal, as the checks' floor: even 0.1% of f can bend the kernel far


def applies(subject: Subject) -> bool:
    """The points are scattered, and no species mark them as particles."""
    nodes, layout = subject.sums.nodes, subject.sums.layout
    scattered = isinstance(nodes, CloudNodes) and not nodes.lattice
    return scattered and layout.linear and not layout.species


def causes(subject: Subject) -> Iterator[Cause]:
    """Offer the error that the sum makes of the integral, unless it holds mostly noise."""
    gain = _gain(subject)
    if gain and gain.coefficients[0] < -_ABSENT and not subject.from_noise(gain, _gain):
        message = (
            "f is smoother than a sum over these points, as if it came from an integral or a "
            "differential equation. The kernel bends to hide the irregular spacing, and may be far "
            "off. Check the volumes. If they are right, use data on a grid: interpolate it to one "
            'if u has no noise, and pass quadrature="interpolated".'
        )
        yield Cause.of("irregular", gain, message)


def _gain(subject: Subject) -> Gain | None:
    window = subject.window
    bonds = window.neighbours
    assert isinstance(bonds, OnCloud)
    count = len(bonds.volume)
    entries = bonds.volume, bonds.pairs.row, np.arange(count + 1)
    total = sparse.csc_array(entries, (len(bonds.pairs.centres), count))
    offset = np.linalg.norm(total @ bonds.xi.T, axis=1)
    inner = offset < _OFF_CENTRE * bonds.r.max() * total.sum(1)
    if not window.errors[..., inner].any():
        return None
    residual = window.residual.where(inner)
    error = window.rows.weigh(_error_of_the_sum(window, bonds, total, inner))[None, ..., inner]
    return replace(residual, signal=_SLIGHT * residual.signal).test(error)


def _error_of_the_sum(
    window: Window, bonds: OnCloud, total: sparse.csc_array, inner: np.ndarray
) -> np.ndarray:
    """(samples, outputs, points): each moment's departure from its mean, times u's coefficient.

    `total` (points, bonds) adds up each point's bonds by their volumes.
    """
    horizon, ndim = window.estimate.basis.horizon, window.layout.ndim
    near = bonds.r <= horizon
    each = near.sum() / len(inner) / _PER_MONOMIAL
    degree = max(d for d in range(1, _DEGREE + 1) if d == 1 or math.comb(d + ndim, d) <= each)
    axes = itertools.combinations_with_replacement(range(ndim + 1), degree)
    factors = np.vstack([np.ones(near.sum()), bonds.xi[:, near] / horizon])
    monomials = np.stack([factors[list(own)].prod(0) for own in axes], 1)  # the constant is first
    adding = total[:, near]

    def moments(values: np.ndarray) -> np.ndarray:
        """From (..., near bonds) to (points, monomials, ...)."""
        rows = values.reshape(-1, len(monomials))
        sums = np.stack([adding @ (monomials * row[:, None]) for row in rows], -1)
        return sums.reshape(*sums.shape[:2], *values.shape[:-1])

    gram = moments(monomials.T)
    gram += _DAMPING * gram[:, 0, 0].mean() * np.eye(len(gram[0]))
    u = window.batch.u.numpy()
    here = u[..., bonds.pairs.centres]
    changes = moments(u[..., bonds.pairs.neighbour[near]] - here[..., bonds.pairs.row[near]])
    coefficients = np.einsum("pmn,pnsc->pmsc", np.linalg.inv(gram), changes)
    error = np.zeros(())
    for term in window.layout.terms:
        assert isinstance(term, StencilTerm)
        kernel, mixing = window.profile(term)
        own = moments(term.matrices(torch.from_numpy(bonds.xi[:, near]))[0].numpy() * kernel[near])
        own -= own[inner].mean(0)
        coefficients[:, 0] = np.moveaxis(here, -1, 0) * term.centre
        if term.mixes:
            part = mixing @ np.einsum("pm,pmsc->scp", own[..., 0, 0], coefficients)
        else:
            part = mixing * np.einsum("pmab,pmsb->sap", own, coefficients)
        error = error + part
    return error
