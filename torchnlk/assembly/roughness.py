"""How rough u is on a grid, which bounds the white noise that it can hold."""

import math

import numpy as np
from torch import Tensor

_ORDERS = (1, 4, 8)  # of the differences that measure the roughness of u
_ROUGHNESS_VALUES = 2**12  # of each sample, that are looked at
_CANCELLED = 1e-14  # a difference below this share of u is zero
_MEAN_LOG = -0.6352  # the mean of log |z| for a standard normal z

UNMEASURED = np.zeros(len(_ORDERS) + 1)


def typical_roughness(sums: np.ndarray) -> np.ndarray:
    """The deviation of white noise that would give u's differences of each of three orders.

    It is their typical size, which unlike a mean square ignores jumps. It is infinite where it
    was not measured.
    """
    logs, count = sums[:-1], sums[-1]
    return np.exp(logs / count - _MEAN_LOG) if count else logs + math.inf


def roughness_sums(u: Tensor) -> np.ndarray:
    """Σ log |differences of u| for each order, then their number. Noise is as rough on any axis."""
    width, shape = _ORDERS[-1] + 1, u.shape[1:]
    starts = np.arange(0, math.prod(shape), math.ceil(math.prod(shape) / _ROUGHNESS_VALUES) | 1)
    windows = []
    for axis, at in enumerate(np.unravel_index(starts, shape)[1:], start=1):
        stride = math.prod(shape[axis + 1 :])
        windows.append(starts[at <= shape[axis] - width, None] + stride * np.arange(width))
    values = u.flatten(1)[:, np.concatenate(windows)].cpu().numpy().reshape(-1, width)
    # Where u is flat, as outside its support, it has not even rounding errors.
    values = values[(values[:, 2] != values[:, 4]) | (values[:, 4] != values[:, 6])]
    weights = np.stack(
        [np.diff(np.eye(width), order)[:, (width - order) // 2] for order in _ORDERS]
    )
    sizes = abs(weights @ values.T) / np.linalg.norm(weights, axis=1, keepdims=True)
    # Differences of rounded values often cancel, and their logarithm would outweigh all others.
    cancelled = (sizes <= _CANCELLED * abs(values[:, 4])).any(0)
    if 2 * cancelled.sum() < len(values):
        sizes = sizes[:, ~cancelled]
    return np.append(np.log(sizes + np.finfo(float).tiny).sum(1), sizes.shape[1])
