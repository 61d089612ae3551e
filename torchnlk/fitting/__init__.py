"""The public fits, their result and its file."""

from torchnlk.fitting.accumulator import KernelAccumulator
from torchnlk.fitting.fit_kernel import fit_kernel
from torchnlk.fitting.fit_model import fit_model
from torchnlk.fitting.fit_solutions import fit_solutions
from torchnlk.fitting.fit_trajectories import fit_trajectories
from torchnlk.fitting.result import KernelFit, load

__all__ = [
    "KernelAccumulator",
    "KernelFit",
    "fit_kernel",
    "fit_model",
    "fit_solutions",
    "fit_trajectories",
    "load",
]
