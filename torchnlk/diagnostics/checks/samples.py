"""Does the kernel differ between samples, and which one is odd?"""

from collections.abc import Iterator

import numpy as np

from torchnlk.diagnostics import tiles
from torchnlk.diagnostics.record import Finding
from torchnlk.diagnostics.residuals import Residuals
from torchnlk.diagnostics.score_test import orthonormalizing, significant

_DIRECTIONS = 8  # the best known ones, along which a fold may have its own kernel
_DIFFERENT = 0.1  # of a fold's f: a smaller change is not worth a warning
_LISTED = 4  # numbers in a message


def samples(residuals: Residuals) -> Iterator[Finding]:
    """Let each fold have its own kernel. The folds' sums cover all the data."""
    sums, estimate = residuals.sums, residuals.estimate
    if sums.groups < 2 or len(sums.folds) < 2:
        return
    whole, unknowns, ridge = sums.equations, estimate.unknowns.numpy(), estimate.ridge
    best = ridge.directions.numpy()[:, np.argsort(-ridge.gains)[:_DIRECTIONS]]
    frame = np.pad(best, [(0, len(unknowns) - len(best)), (0, 0)])
    # Noise in u, and the penalty, give every fold a slope in proportion to its size.
    common = (whole.right.numpy() - whole.normal.numpy() @ unknowns) / whole.count
    found = []
    for fold, own in sums.folds.items():
        normal = own.normal.numpy()
        slope = own.right.numpy() - normal @ unknowns
        whitening = orthonormalizing(frame.T @ normal @ frame) @ frame.T
        fall = min(np.square(whitening @ a).sum() for a in (slope, slope - own.count * common))
        signal = np.vdot(unknowns, normal @ unknowns)
        signal = max(signal, _DIFFERENT * whole.total * own.count / whole.count)
        found.append(
            (fall / signal if signal else 0, fall, len(whitening) * unknowns.shape[1], fold)
        )
    change, fall, rank, fold = max(found)
    own = sums.folds[fold]
    loss, spare = own.loss(estimate.unknowns), own.count * (1 - unknowns.size / whole.count) - rank
    if change < _DIFFERENT**2 or spare < rank or fall < _DIFFERENT * residuals.from_noise * loss:
        return
    # Correlated noise raises the variance along smooth columns, as it raises that of tiles' sums.
    freedom = (
        spare * tiles.independent_values(residuals.errors) / np.count_nonzero(residuals.errors)
    )
    if significant(fall, rank, max(loss - fall, 0) / freedom, max(freedom, 1), len(found)):
        share = sum(entry[1] for entry in found) / whole.loss(estimate.unknowns)
        yield Finding("sample", _message(residuals, fold), min(float(share), 1.0))


def _message(residuals: Residuals, fold: int) -> str:
    """Name the fold's worst sample if all of them are among the examples, and else all."""
    sums, numbers = residuals.sums, residuals.sums.examples.numbers[: len(residuals.batch)]
    total = sums.groups if residuals.batch.groups is None else numbers.max() + 1
    members, how = (
        np.arange(fold, max(total, fold + 1), max(sums.folds) + 1),
        "follows another kernel",
    )
    if np.isin(members, numbers).all():
        p, e = residuals.predicted, residuals.errors
        sizes, moments, errors = (
            np.bincount(numbers, np.einsum("csp,csp->s", *pair))
            for pair in ((p, p), (p, e), (e, e))
        )
        odd = members[np.argmax((errors / (sizes + errors + _DIFFERENT * sizes.mean()))[members])]
        members, rest = np.array([odd]), sizes.sum() - sizes[odd]
        if rest > 0 and 2 * moments[odd] ** 2 > sizes[odd] * errors[odd] > 0:  # mostly a factor
            ratio = (1 + moments[odd] / sizes[odd]) / (1 + (moments.sum() - moments[odd]) / rest)
            how = f"responds {ratio:.2g} times as strongly as the others"
    listed = " or ".join(map(str, members[:_LISTED])) + " or a later one" * (len(members) > _LISTED)
    if residuals.estimate.order is None:
        return (
            f"The kernel differs between samples: sample {listed} (counted from 0) {how}. Check "
            "its units and that its u and f belong together, then leave it out or fit it alone."
        )
    return (
        f"The kernel differs between parts of the recording: part {listed} {how}. The parts are "
        "the runs, counted from 0. A single run is cut into eight equal stretches of time. Check "
        "that part's units and forcing, then leave it out or fit it alone."
    )
