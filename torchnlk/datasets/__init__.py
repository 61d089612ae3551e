"""Generated problems with known answers."""

from torchnlk.datasets.bar import LayeredBar
from torchnlk.datasets.bar_loads import bar_waves
from torchnlk.datasets.darcy import darcy
from torchnlk.datasets.synthetic import synthetic

__all__ = ["LayeredBar", "bar_waves", "darcy", "synthetic"]
