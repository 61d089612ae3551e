"""The plain weak form on a line, which every rule of `fit_trajectories` has to beat.

Frames are filtered with a bump in time and a Gaussian in space, and least squares then gives one
weight for each radius. It is told the order in time, and needs even steps and no gaps.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

FRAMES = 41  # under the bump
STRIDE = 4  # frames between bumps; closer ones add nothing
SIGNAL = 0.99  # the Gaussian's wavenumber is CUTOFF times the one below which this share lies
CUTOFF = 0.6
PENALTIES = np.logspace(-7, 0, 15)
POWERS = {"1": 0, "u": 1, "u^2": 2, "u^3": 3}


def plain_weak_form(
    u: np.ndarray,
    dt: float,
    dx: float,
    cells: int,
    *,
    order: int = 1,
    odd: bool = False,
    local: Sequence[str] = (),
    periodic: bool = True,
    error: Callable[[np.ndarray, dict[str, float]], float] | None = None,
) -> tuple[np.ndarray, dict[str, float]]:
    """φ at dx, ..., cells · dx and the local coefficients, from u (times, ..., points).

    `odd` fits the "drift" term in place of the "difference". A long kernel needs a penalty on its
    second differences: given the `error` of a result, that gets the best weight of a sweep.
    """
    s = np.linspace(-1, 1, min(FRAMES, len(u)))
    bump = np.polynomial.Polynomial([1, 0, -1]) ** 8
    width = np.sqrt(2) / (CUTOFF * _highest_wavenumber(u, periodic))  # in cells
    rim = 0 if periodic else cells + int(4 * width) + 1

    def filtered(field: np.ndarray, in_time: int = 0, in_space: int = 0) -> np.ndarray:
        weights = bump.deriv(in_time)(s) * ((s[1] - s[0]) / dt) ** in_time
        field = sliding_window_view(field, len(s), 0)[::STRIDE] @ weights[::-1]
        field = gaussian_filter1d(field, width, order=in_space, mode="wrap", truncate=6)
        return field / dx**in_space

    smooth = filtered(u)
    sides = [(np.roll(smooth, -n, -1), np.roll(smooth, n, -1)) for n in range(1, cells + 1)]
    columns = [dx * (right - left if odd else right + left - 2 * smooth) for right, left in sides]
    for name in local:
        columns.append(filtered(u**2 / 2, 0, 1) if name == "u*u_x" else filtered(u ** POWERS[name]))
    *columns, change = (c[..., rim : -rim or None].ravel() for c in (*columns, filtered(u, order)))
    root = np.linalg.qr(np.transpose([*columns, change]), "r")
    bends = np.pad(np.diff(np.eye(cells), 2, axis=0), ((0, 0), (0, len(local) + 1)))

    def solved(penalty: float) -> tuple[np.ndarray, dict[str, float]]:
        rows = np.vstack([root, penalty * np.linalg.norm(root[:, :cells]) * bends])
        weights = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
        return weights[:cells], dict(zip(local, weights[cells:].tolist(), strict=True))

    return min(map(solved, PENALTIES), key=lambda own: error(*own)) if error else solved(0.0)


def _highest_wavenumber(u: np.ndarray, periodic: bool) -> float:
    """In radians a cell. The upper half of the spectrum is taken for noise."""
    points = u.shape[-1]
    lines = (u - u.mean(-1, keepdims=True)) * (1 if periodic else np.hanning(points))
    power = np.square(np.abs(np.fft.rfft(lines))).reshape(-1, points // 2 + 1).mean(0)
    below = np.cumsum(power - np.median(power[points // 4 :]))
    return 2 * np.pi / points * max(int(np.argmax(below >= SIGNAL * below[-1])), 1)
