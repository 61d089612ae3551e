"""The closed form: choosing the horizon, the basis and λ; constraints; the result and its file."""

from torchnlk.solver.accumulator import KernelAccumulator
from torchnlk.solver.fit import KernelFit, load
from torchnlk.solver.fitting import fit_kernel

__all__ = ["KernelAccumulator", "KernelFit", "fit_kernel", "load"]
