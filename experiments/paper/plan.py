"""The settings of the study, and the jobs that follow from them."""

from dataclasses import dataclass
from functools import partial

from experiments.paper import measure
from torchnlk.datasets.synthetic import NAMES

# The paper's three norms, and `fit_kernel` with nothing set but the horizon.
METHODS = {"l2": "l2", "L2": "L2", "rkhs": "SIDA-RKHS", "default": "torchnlk default"}
NORMS = ("l2", "L2", "rkhs")


@dataclass(frozen=True)
class Plan:
    """The defaults are the paper's, where it gives them."""

    kernels: tuple[str, ...] = NAMES
    spacings: tuple[float, ...] = (0.0125, 0.025, 0.05, 0.1, 0.2)
    levels: tuple[float, ...] = (0, 0.5, 1, 2)
    draws: int = 100
    few_draws: int = 10  # for `fit_kernel`, whose draws share nothing, and for more pairs
    pairs: tuple[int, ...] = (2, 4, 8, 16)
    typical_dx: float = 0.025
    lcurve_dx: float = 0.05
    # Grids of nearly one spacing, on which the jump of u at π moves through a cell.
    shifted: tuple[float, ...] = tuple(40 / cells for cells in (790, 793, 796, 799, 802))

    @property
    def noises(self) -> tuple[measure.Noise, ...]:
        return (*self.levels, measure.SHRINKING, measure.LITERAL)

    def jobs(self) -> dict[tuple, partial]:
        """Keyed by (part of the study, kernel, the value that the part varies)."""
        jobs: dict[tuple, partial] = {}
        few, finest, middle = self.few_draws, self.spacings[0], self.lcurve_dx
        for name in self.kernels:
            accuracy = partial(measure.accuracy, name)
            for dx in self.spacings:
                jobs["mesh", name, dx] = partial(accuracy, dx, 2, self.noises, self.draws, few)
            for count in self.pairs:
                jobs["pairs", name, count] = partial(accuracy, finest, count, [1], few, few)
            for dx in self.shifted:
                jobs["jump", name, dx] = partial(accuracy, dx, 2, [0], 1, 0)
            for nsr in self.levels:
                jobs["support", name, nsr] = partial(measure.supports, name, middle, nsr, few)
            for nsr in self.levels[-2:]:
                jobs["ranges", name, nsr] = partial(measure.ranges, name, middle, nsr, self.draws)
            jobs["typical", name] = partial(measure.typical, name, self.typical_dx)
            jobs["lcurves", name] = partial(measure.lcurves, name, middle, self.draws)
        return jobs


QUICK = Plan(
    kernels=("gaussian",),
    spacings=(0.2, 0.4),
    levels=(0, 1),
    draws=3,
    few_draws=2,
    pairs=(2, 4),
    typical_dx=0.2,
    lcurve_dx=0.2,
    shifted=(0.2,),
)
