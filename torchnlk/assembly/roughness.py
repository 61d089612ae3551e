"""How rough u is on a grid, which bounds the white noise that it can hold."""

import math

import numpy as np
import torch
from torch import Tensor

_ORDERS = (4, 8)  # of the differences. The second is high enough to cancel a smooth signal.
_WHITE = 1.25  # the ratio of those two below which they are the differences of white noise
_WINDOWS = 2**12  # of each sample and channel, that are looked at along each axis
_CANCELLED = 1e-14  # a difference below this share of u is zero
_MEAN_LOG = -0.6352  # the mean of log |z| for a standard normal z


def roughness_sums(u: Tensor) -> np.ndarray:
    """Σ log |differences of u| of each order along all axes, and their number: (3, channels)."""
    shape, width = u.shape[2:], _ORDERS[-1] + 1
    starts = np.arange(0, math.prod(shape), math.ceil(math.prod(shape) / _WINDOWS) | 1)
    windows = [
        starts[at <= shape[axis] - width, None] + math.prod(shape[axis + 1 :]) * np.arange(width)
        for axis, at in enumerate(np.unravel_index(starts, shape))
    ]
    index = torch.from_numpy(np.concatenate(windows)).to(u.device)
    values = u.flatten(0, 1).flatten(1).index_select(1, index.flatten()).cpu().numpy()
    values = values.reshape(*u.shape[:2], *index.shape)
    weights = np.stack([np.diff(np.eye(width), k)[:, (width - k) // 2] for k in _ORDERS])
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    sizes = abs(np.tensordot(weights, values, (1, -1)))
    middle = values[..., width // 2]
    # Where u is flat, as outside its support, it has not even rounding errors.
    used = (values[..., 2] != middle) | (values[..., -3] != middle)
    # Differences of rounded values often cancel, and their logarithm would outweigh all others.
    cancelled = used & (sizes <= _CANCELLED * abs(middle)).any(0)
    if 2 * cancelled.sum() < used.sum():
        used &= ~cancelled
    return np.stack([*np.log(sizes + np.finfo(float).tiny) * used, used]).sum((1, 3))


def typical_roughness(sums: np.ndarray) -> np.ndarray:
    """The deviation of white noise that has such differences; infinite if none were measured.

    It goes by their typical size, which unlike a mean square ignores jumps.
    """
    _, logs, count = sums
    return np.where(count > 0, np.exp(logs / np.maximum(count, 1) - _MEAN_LOG), math.inf)


def is_white(sums: np.ndarray) -> bool:
    """Whether u's differences are those of white noise at most points, in all channels."""
    lower, higher, count = sums
    return bool((lower - higher < count * math.log(_WHITE)).all())
