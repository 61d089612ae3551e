"""The difference term from a table of stencils, for callers that have no layout."""

from collections.abc import Sequence

from torch import Tensor

from torchnlk.nn import on_grid
from torchnlk.nn.convolution import Operator
from torchnlk.nn.plan import Integral, Slots


def bind(
    coefficients: Tensor, table: Tensor, grid: Sequence[int], boundary: str, groups: int
) -> Operator:
    """Prepare u -> L[u] for coefficients (out, in // groups, n) and a table (n, *orthant)."""
    outputs, inputs = coefficients.shape[:2]
    slots = Slots((outputs // groups, 1, 1, inputs), 0, inputs)
    integrals = [Integral(slots, 0, (0,) * len(grid), False, 1.0)]
    arguments = (coefficients, groups, grid, boundary, coefficients.dtype)
    return on_grid.bind(integrals, lambda *_: table, *arguments)
