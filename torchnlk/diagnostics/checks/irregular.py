"""On scattered points, is f an integral over the field rather than a sum over the points?

The sum errs by an amount that changes from point to point, and a fit bends φ to make that small.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse

from torchnlk.diagnostics.record import Finding
from torchnlk.diagnostics.residuals import Residuals, WindowResiduals
from torchnlk.diagnostics.score_test import Refit, ScoreTest
from torchnlk.geometry.pairs import Pairs
from torchnlk.kernel.terms import StencilTerm

_DEGREE = 4  # of the polynomials that stand for u, if there are two neighbours for each monomial
_DAMPING = 1e-6  # for neighbours that lie in a line or a plane
_OFF_CENTRE = 0.1  # of the horizon. A point whose neighbours lie further to one side is at an edge.
_ABSENT = 0.5  # the share of the sum's error that f must lack. Even 0.1% of f can bend φ far.


def irregular(residuals: Residuals) -> Iterator[Finding]:
    """Try the error that the sum makes of the integral, away from the edges."""
    nodes, layout = residuals.sums.nodes, residuals.sums.layout
    if nodes.lattice or not layout.linear or layout.species:
        return
    window = residuals.window
    assert window.part.pairs is not None
    error, inner = _error_of_the_sum(window, window.part.pairs.within(nodes.horizon))
    if not window.errors[..., inner].any():
        return
    refit = Refit.of(window.errors * inner, window.refit.design * inner, window.signal)
    gain = ScoreTest(refit, (error * window.roots * inner)[None]).gain()
    if gain and gain.coefficients[0] < -_ABSENT:
        message = (
            "f is smoother than a sum over these points, as if it came from an integral or a "
            "differential equation. The kernel bends to hide the irregular spacing, and may be far "
            "off. Check the volumes. If they are right, use data on a grid: interpolate it to one "
            'if u has no noise, and pass quadrature="interpolated".'
        )
        yield Finding("irregular", message, gain.share)


def _error_of_the_sum(window: WindowResiduals, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Each moment's departure from its mean, times u's coefficient; and which points are inner."""
    horizon, ndim, count = window.sums.nodes.horizon, len(pairs.xi), len(pairs.centres)
    volumes = window.batch.geometry.weights(window.batch.u.shape[2:])[pairs.neighbour]
    adding = sparse.csc_array((volumes, pairs.row, np.arange(len(pairs) + 1)), (count, len(pairs)))
    inner = np.linalg.norm(adding @ pairs.xi.T, axis=1) < _OFF_CENTRE * horizon * adding.sum(1)
    most = len(pairs) / count / 2
    degree = max(d for d in range(1, _DEGREE + 1) if d == 1 or math.comb(d + ndim, d) <= most)
    axes = itertools.combinations_with_replacement(range(ndim + 1), degree)
    factors = np.vstack([np.ones(len(pairs)), pairs.xi / horizon])
    monomials = np.stack([factors[list(own)].prod(0) for own in axes], 1)  # the constant is first

    def moments(values: np.ndarray) -> np.ndarray:
        """From (..., pairs) to (points, monomials, ...)."""
        rows = values.reshape(-1, len(pairs))
        sums = np.stack([adding @ (monomials * row[:, None]) for row in rows], -1)
        return sums.reshape(*sums.shape[:2], *values.shape[:-1])

    gram, u = moments(monomials.T), window.batch.u.numpy()
    gram += _DAMPING * gram[:, 0, 0].mean() * np.eye(len(gram[0]))
    changes = moments(u[..., pairs.neighbour] - u[..., pairs.centre])
    coefficients = np.einsum("pmn,pnsc->pmsc", np.linalg.inv(gram), changes)
    error = np.zeros(())
    for term in window.sums.layout.terms:
        assert isinstance(term, StencilTerm)
        matrices = term.matrices(torch.from_numpy(pairs.xi))[0].numpy()
        own = moments(matrices * window.kernel(term).dense(pairs.r)[:, 0])
        own -= own[inner].sum(0) / max(inner.sum(), 1)
        coefficients[:, 0] = np.moveaxis(u[..., pairs.centres], -1, 0) * term.centre
        own = own * np.eye(u.shape[1]) if term.mixes else own
        error = error + window.mixed(term, np.einsum("pmab,pmsb->asp", own, coefficients)[None])[0]
    sorter = pairs.centres.argsort()
    order = sorter[np.searchsorted(pairs.centres, window.points, sorter=sorter)]
    return error[..., order], inner[order]
