"""The options of a fit that do not touch the statistics."""

from dataclasses import dataclass

from torchnlk import _checks
from torchnlk.kernel.basis import Basis
from torchnlk.solver.ridge import REGULARIZERS
from torchnlk.solver.strength import SELECTORS


@dataclass(frozen=True)
class Options:
    """See `fit_kernel`."""

    basis: str = "bspline"
    num_basis: int | None = None
    degree: int = 2
    regularizer: str = "rkhs"
    selector: str = "evidence"
    strength: float | None = None
    adapt: bool = True
    stable: bool = False
    wave_speed: float | None = None
    noise_u: float | None = None

    def __post_init__(self) -> None:
        size = 4 if self.num_basis is None else self.num_basis
        Basis.checked(self.basis, 1.0, size, self.degree)
        _checks.choice("regularizer", self.regularizer, REGULARIZERS)
        _checks.choice("selector", self.selector, SELECTORS)
        if self.strength is not None:
            _checks.positive("strength", self.strength, or_zero=True)
        if self.noise_u is not None:
            _checks.positive("noise_u", self.noise_u, or_zero=True)
        if self.wave_speed is not None:
            _checks.positive("wave_speed", self.wave_speed)

    @property
    def adapted(self) -> bool:
        """Whether the prior adapts. Fixing a part of the method asks for the paper's norm."""
        method = (self.basis, self.regularizer, self.selector, self.num_basis, self.strength)
        return bool(self.adapt) and method == ("bspline", "rkhs", "evidence", None, None)
