"""Waves u_tt = L[u] + g on grids and clouds: time stepping, dispersion and training pairs."""

from torchnlk.wave.plane_waves import dispersion, group_velocity
from torchnlk.wave.stability import max_stable_dt
from torchnlk.wave.stepper import energy, simulate
from torchnlk.wave.trajectories import period_average, trajectory_pairs

__all__ = [
    "dispersion",
    "energy",
    "group_velocity",
    "max_stable_dt",
    "period_average",
    "simulate",
    "trajectory_pairs",
]
