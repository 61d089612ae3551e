"""Whether a state lies at the wavenumbers that a kernel was learned from."""

import numpy as np
from scipy import fft
from torch import Tensor

from torchnlk._errors import warn
from torchnlk.geometry.grid import Grid
from torchnlk.operator.core import Operator

_MUCH = 0.1  # of a state's variance; a wrong guess there is an error of about 30% in u
_FLAT = 1e-10  # a variance under this share of the mean square is rounding


def warn_if_unexcited(
    operator: Operator, excited: tuple[float, float] | None, u0: Tensor, v0: Tensor
) -> None:
    """Warn if much of u0, or of v0 where u0 is flat, lies outside the `excited` wavenumbers."""
    if excited is None or not isinstance(operator.geometry, Grid) or u0.is_meta:
        return
    lowest, highest = excited
    for name, state in (("u0", u0), ("v0", v0)):
        k, power = _spectrum(state.detach().cpu().double().numpy(), operator.geometry)
        if (variance := power[k > 0].sum()) <= _FLAT * power.sum():
            continue
        outside = k > highest
        # Waves longer than the horizon all follow one law, so some of them tell of the rest.
        if lowest * operator.basis.horizon > 1:
            outside |= (k > 0) & (k < lowest)
        if (share := power[outside].sum() / variance) > _MUCH:
            warn(
                f"{share:.0%} of {name}'s energy lies outside the wavenumbers from {lowest:.3g} to "
                f"{highest:.3g} that the data excited, where the kernel is a guess. Keep the state "
                "within them, or fit data with a wider range of wavelengths."
            )
        return


def _spectrum(state: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The wavenumbers and the power at each, both shaped like the grid."""
    axes, cells = range(-grid.ndim, 0), zip(state.shape[-grid.ndim :], grid.spacing, strict=True)
    if grid.boundary == "periodic":
        amplitude = abs(fft.fftn(state, axes=axes))
        along = [2 * np.pi * fft.fftfreq(n, step) for n, step in cells]
    else:  # cosines see no jump between the two ends
        amplitude = fft.dctn(state, axes=axes, norm="ortho")
        along = [np.pi * np.arange(n) / (n * step) for n, step in cells]
    k = np.sqrt(sum(component**2 for component in np.ix_(*along)))
    return k, (amplitude**2).reshape(-1, *k.shape).sum(0)
