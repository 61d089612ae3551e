"""Learn the kernel φ of L[u](x) = ∫ φ(|y − x|) (u(y) − u(x)) dy from pairs (u, f)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchnlk._errors import KernelWarning

if TYPE_CHECKING:
    from torchnlk import datasets, wave
    from torchnlk.fitting import KernelAccumulator, KernelFit, load
    from torchnlk.fitting.fit_kernel import fit_kernel
    from torchnlk.fitting.fit_model import fit_model
    from torchnlk.fitting.fit_solutions import fit_solutions
    from torchnlk.fitting.fit_trajectories import fit_trajectories
    from torchnlk.geometry.cloud import PointCloud
    from torchnlk.io import read_data
    from torchnlk.nn import NonlocalLayer, NonlocalOperator, calibrate, fno_conv, rkhs_penalty
    from torchnlk.training import KernelMonitor, OperatorDataModule, OperatorRegression

__version__ = "0.3.0"

__all__ = [
    "KernelAccumulator",
    "KernelFit",
    "KernelMonitor",
    "KernelWarning",
    "NonlocalLayer",
    "NonlocalOperator",
    "OperatorDataModule",
    "OperatorRegression",
    "PointCloud",
    "calibrate",
    "datasets",
    "fit_kernel",
    "fit_model",
    "fit_solutions",
    "fit_trajectories",
    "fno_conv",
    "load",
    "read_data",
    "rkhs_penalty",
    "wave",
]

# Names load on first use, so that `torchnlk --help` needs no torch and a fit needs no Lightning.
_HOMES = {
    "geometry.cloud": ("PointCloud",),
    "io": ("read_data",),
    "nn": ("NonlocalLayer", "NonlocalOperator", "calibrate", "fno_conv", "rkhs_penalty"),
    "fitting": (
        "KernelAccumulator",
        "KernelFit",
        "fit_kernel",
        "fit_model",
        "fit_solutions",
        "fit_trajectories",
        "load",
    ),
    "training": ("KernelMonitor", "OperatorDataModule", "OperatorRegression"),
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "wave"):
        return import_module(f"torchnlk.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"torchnlk.{home}"), name)
    raise AttributeError(f"module 'torchnlk' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
