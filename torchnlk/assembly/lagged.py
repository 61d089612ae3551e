"""G and g in one dimension from correlations, with no (points × radii) matrix.

With steps v(x) = u(x + 1) − u(x), the sum at radius k is D_k(x) = Σ_{j<k} v(x + j) − v(x − 1 − j).
Steps rather than values keep smooth u on a fine grid from cancelling. The products of shifted
copies of v form a matrix that is Toeplitz but for the points that enter and leave at the edges.
"""

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad


def products(u: Tensor, f: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """Σ D Dᵀ as (K, K) and Σ D f as (K, outputs), with K over (channel, radius).

    u is (samples, channels, points + 2 reach), and f is (samples, outputs, points).
    """
    steps = u.diff()
    steps = steps - steps.mean(-1, keepdim=True)  # D ignores a linear trend; round-off would not
    lags, points = 2 * reach, u.shape[-1] - 2 * reach
    size = next_fast_len(steps.shape[-1], real=True)
    spectrum = torch.fft.rfft(steps, size)

    def correlate(window: Tensor) -> Tensor:
        """Σ_x window_a(x) v_c(x + lag), as (a, c, lag)."""
        leading = torch.fft.rfft(window, size).conj()
        cross = torch.stack([(a[:, None] * spectrum).sum(0) for a in leading.unbind(1)])
        return torch.fft.irfft(cross, size)[..., :lags]

    entering, leaving = steps[..., points - 1 :], pad(steps[..., : lags - 1], (1, 0))
    rows = pad(torch.cat([entering, -leaving]), (0, 1))  # a spare row for `_sum_along_diagonals`
    changes = torch.einsum("nai,ncj->acij", rows, torch.cat([entering, leaving])).contiguous()
    changes[..., 0, :] = correlate(steps[..., :points])
    upper = _sum_along_diagonals(changes)
    upper.diagonal(dim1=-2, dim2=-1).mul_(0.5)
    half = _to_radii(_to_radii(upper, -1), -2).transpose(1, 2).flatten(2).flatten(0, 1)
    return half + half.T, _to_radii(correlate(f), -1).flatten(1).T


def _sum_along_diagonals(matrix: Tensor) -> Tensor:
    """Running sums, in place, down the upper diagonals of a square matrix with one spare row."""
    size = matrix.shape[-1]
    # Rows one longer than the matrix's turn its diagonals into columns.
    matrix.view(-1, size, size + 1).cumsum_(1)
    return matrix[..., :size, :].triu_()


def _to_radii(by_lag: Tensor, axis: int) -> Tensor:
    behind, ahead = by_lag.chunk(2, axis)
    return behind.flip(axis).neg_().add_(ahead).cumsum_(axis)
