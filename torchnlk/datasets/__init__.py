"""Generated problems with known answers."""

from torchnlk.datasets.bar import LayeredBar
from torchnlk.datasets.bar_loads import bar_waves

__all__ = ["LayeredBar", "bar_waves"]
