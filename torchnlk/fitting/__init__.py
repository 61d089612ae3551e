"""The user's path: inputs, the horizon, noise, checks, the result and its file."""

from torchnlk.fitting.accumulator import KernelAccumulator
from torchnlk.fitting.pairs import fit_kernel
from torchnlk.fitting.result import KernelFit, load
from torchnlk.fitting.trajectories.fit import fit_trajectories

__all__ = ["KernelAccumulator", "KernelFit", "fit_kernel", "fit_trajectories", "load"]
