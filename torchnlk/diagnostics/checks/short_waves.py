"""Has noise in u that is not white bent the kernel?

Such noise teaches least squares that L vanishes where it drowns u, and the residual hardly shows
it. The kernel does: its response holds up to some wavenumber, and falls away just where u is weak.
"""

import numpy as np
import torch

from torchnlk.diagnostics.excitation import Excitation
from torchnlk.diagnostics.record import Finding
from torchnlk.diagnostics.residuals import Residuals
from torchnlk.operator.core import Operator

_ERASED = 0.3  # of the largest response at longer waves. A positive kernel never falls under 0.6.
_HELD = 0.5  # of the same, over the octave before the fall. A resonance has no such plateau.
_BEYOND = 2  # times the highest excited wavenumber, past which a fall is the prior's doing
_CUT_OFF = 0.5  # a share of the residual that only a real tail explains
_WEAK = 0.01  # of u's largest power, as where noise of up to 20% takes over


def erased(
    residuals: Residuals, spectrum: Excitation | None, cause: Finding | None
) -> Finding | None:
    """The response first collapses where u is weak, and no other `cause` accounts for that."""
    sums, estimate, layout = residuals.sums, residuals.estimate, residuals.sums.layout
    # A longer kernel averages noise in u out better, and the rest of it is a pattern.
    weak_tail = cause and cause.check == "horizon" and (cause.share or 0) < _CUT_OFF
    if cause and (cause.check != "correlated" and not weak_tail):
        return None
    if spectrum is None or spectrum.excited is None or not layout.linear or layout.centre:
        return None
    if "drift" in layout.keys or layout.state:  # their responses always fall to 0
        return None
    model = layout, estimate.basis, sums.model.quadrature, estimate.kernels
    operator = Operator(*model, sums.geometry)
    k = spectrum.k[spectrum.k * residuals.batch.grid.spacing[0] <= np.pi]
    along_first_axis = torch.from_numpy(np.outer(k, np.eye(1, layout.ndim)))
    response = operator.symbol.at(along_first_axis).flatten(1).norm(dim=1).numpy()
    highest = np.maximum.accumulate(response)
    if not (falls := np.flatnonzero(response < _ERASED * highest)).size:
        return None
    fall = falls[0]
    held = np.flatnonzero(response[:fall] >= _HELD * highest[fall])
    weak = spectrum.power[fall] < _WEAK * spectrum.power.max()
    guessed = spectrum.k[fall] > _BEYOND * spectrum.excited[1]
    if guessed or not weak or 2 * held[0] > held[-1]:
        return None
    where = f"so as to erase waves from k = {spectrum.k[fall]:.3g} on, just where u is weak"
    if sums.noise is None or estimate.options.noise_u == 0:
        message = (
            f"u seems noisy, though noise_u=0 says that it is exact: the kernel bends {where}. "
            "Leave noise_u out, to have the noise estimated and corrected for."
        )
        return Finding("noise_u", message)
    message = (
        "u seems to have correlated noise, as from a filter or from image correlation: the kernel "
        f"bends {where}. The fit could not correct that. Fit unfiltered data, or keep only "
        "every few points. If the noise is white after all, pass its deviation as noise_u."
    )
    return Finding("noise_u", message)
