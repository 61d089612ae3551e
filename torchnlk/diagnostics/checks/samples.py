"""Does the kernel differ between samples, and which one is odd?"""

import math
from collections.abc import Iterator

import numpy as np

from torchnlk.diagnostics.checks import tiles
from torchnlk.diagnostics.checks.residual import orthonormalizing, significant
from torchnlk.diagnostics.checks.subject import SIZEABLE, Cause, Subject
from torchnlk.diagnostics.record import Finding

_DIRECTIONS = 8  # the best known ones, along which a fold may have its own kernel
_LISTED = 4  # numbers in a message


def applies(subject: Subject) -> bool:
    """There are several."""
    return subject.sums.groups > 1


def causes(subject: Subject) -> Iterator[Cause]:
    """Let each example have its own multiple of the kernel, and each fold its own kernel."""
    yield from _by_example(subject)
    yield from _by_fold(subject)


def _by_example(subject: Subject) -> Iterator[Cause]:
    numbers, group = np.unique(_numbers(subject), return_inverse=True)
    if len(numbers) < 2:
        return
    group = np.repeat(group, subject.sums.layout.outputs)
    p, errors = subject.predicted, subject.errors
    weights, moments = (np.bincount(group, np.einsum("fp,fp->f", p, a)) for a in (p, errors))
    excess = np.divide(moments, weights, out=np.zeros(len(numbers)), where=weights > 0)
    # Against the median, since an odd sample pulls the fit away from all the others.
    usual = float(np.quantile(excess, 0.5, weights=np.sqrt(weights), method="inverted_cdf"))
    odd = int((weights * (excess - usual) ** 2).argmax())
    others = weights.sum() - weights[odd]
    if others <= 0 or weights[odd] <= 0:
        return
    rest = (moments.sum() - moments[odd]) / others
    change = excess[odd] - rest
    fall = change**2 * weights[odd] * others / weights.sum()
    if abs(change) < 2 * SIZEABLE * abs(1 + rest) or fall < (SIZEABLE / 5) ** 2 * subject.signal:
        return
    own = (group == odd)[:, None]
    scores = p * (errors - np.where(own, excess[odd], rest) * p)
    sides = ((scores[own[:, 0]], weights[odd]), (scores[~own[:, 0]], others))
    squares = [
        max((np.square(sums / weight) for sums in tiles.coarsened(side)), key=np.sum).ravel()
        for side, weight in sides
    ]
    joined = np.concatenate(squares)
    if significant(change**2, 1, float(joined.sum()), tiles.effective_count(joined), len(numbers)):
        how = f"responds {(1 + excess[odd]) / (1 + rest):.2g} times as strongly as the others"
        between = weights @ (excess - moments.sum() / weights.sum()) ** 2
        yield _cause(subject, [numbers[odd]], how, between / subject.energy)


def _by_fold(subject: Subject) -> Iterator[Cause]:
    sums, unknowns = subject.own.sums, subject.estimate.unknowns.numpy()
    if len(sums.folds) < 2:
        return
    whole, ridge = sums.equations, subject.estimate.ridge
    best = ridge.directions.numpy()[:, np.argsort(-ridge.gains)[:_DIRECTIONS]]
    frame = np.zeros((len(unknowns), best.shape[1]))
    frame[: len(best)] = best
    # Noise in u, and the penalty, give every fold a slope in proportion to its size.
    common = (whole.right.numpy() - whole.normal.numpy() @ unknowns) / whole.count
    found, falls = [], 0.0
    for fold, own in sums.folds.items():
        normal = own.normal.numpy()
        fitted = normal @ unknowns
        slope, signal = own.right.numpy() - fitted, float(np.vdot(unknowns, fitted))
        whitening = orthonormalizing(frame.T @ normal @ frame) @ frame.T
        slopes = slope, slope - own.count * common
        fall = min(float(np.square(whitening @ each).sum()) for each in slopes)
        falls += fall
        usual = whole.total * own.count / whole.count
        if fall > SIZEABLE**2 * max(signal, SIZEABLE * usual):
            found.append((fall / max(signal, SIZEABLE * usual), fall, len(whitening), fold))
    if not found:
        return
    _, fall, rank, fold = max(found)
    rank *= unknowns.shape[1]
    own = sums.folds[fold]
    loss, spare = own.loss(subject.estimate.unknowns), own.count - rank
    spare -= unknowns.size * own.count / whole.count
    if spare < rank:
        return
    # Correlated noise raises the variance along smooth columns, as it raises that of tiles' sums.
    inflation = max(np.vdot(a, a) for a in tiles.coarsened(subject.errors)) / subject.energy
    variance = max(loss - fall, 0) / spare * inflation
    if fall > SIZEABLE * subject.passed * loss and significant(
        fall, rank, variance, max(spare / inflation, 1), len(sums.folds)
    ):
        share = falls / whole.loss(subject.estimate.unknowns)
        yield _cause(
            subject, _members(subject, fold), "follows another kernel than the rest", share
        )


def _numbers(subject: Subject) -> np.ndarray:
    return subject.sums.examples.numbers[: len(subject.batch)]


def _members(subject: Subject, fold: int) -> list[int]:
    """The samples of a fold, or its worst one if all of them are among the examples."""
    step, numbers = max(subject.sums.folds) + 1, _numbers(subject)
    numbered = subject.batch.groups is not None
    members = np.arange(fold, numbers.max() + 1 if numbered else subject.sums.groups, step)
    if not len(members) or not np.isin(members, numbers).all():
        return members.tolist() or [fold]
    errors, sizes = (
        np.bincount(numbers, np.square(a).reshape(len(numbers), -1).sum(1))[members]
        for a in (subject.errors, subject.predicted)
    )
    return [members[np.argmax(errors / (sizes + errors + sizes.mean() * SIZEABLE))]]


def _cause(subject: Subject, numbers: list[int], how: str, share: float) -> Cause:
    listed = " or ".join(map(str, numbers[:_LISTED])) + " or a later one" * (len(numbers) > _LISTED)
    if subject.estimate.order is None:
        what, who = "samples", f"sample {listed} (counted from 0)"
    else:
        what, who = "runs or in time", f"run {listed} (from 0; of a single run, that eighth)"
    message = (
        f"The kernel differs between {what}: {who} {how}. Check its units and that its u and f "
        "belong together, then leave it out or fit it alone."
    )
    share = min(float(share), 1 - 1e-12)
    return Cause(Finding("sample", message, share), -math.log1p(-share))
