"""The nonlocal layer as the convolution of neuraloperator's FNO."""

import copyreg
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchnlk import _checks
from torchnlk.nn.layer import NonlocalLayer


def fno_conv(
    *,
    horizon: float,
    length: float | Sequence[float] = 1.0,
    domain_padding: float | Sequence[float] | None = None,
    **layer_options: Any,
) -> type:
    """Return the class to pass as `neuralop.models.FNO(conv_module=...)`.

    An FNO passes no grid spacing, so it is taken as `length` / points along each axis.

    Args:
        horizon: of the kernels, in the unit of `length`.
        length: of the domain without its padding; one number, or one per axis.
        domain_padding: the value given to the FNO, which does not pass it on.
        layer_options: for `NonlocalLayer`, such as num_basis or boundary. The quadrature is
            "interpolated" unless given.
    """
    if find_spec("neuralop") is None:
        raise ModuleNotFoundError(
            "fno_conv needs the neuraloperator package. Install it with "
            '`pip install ".[fno]"` in a clone of torchnlk, or `pip install neuraloperator`.'
        )
    if layer_options.get("boundary") == "valid":
        raise ValueError(
            'boundary="valid" shrinks the grid, which an FNO cannot follow. '
            'Choose "zeros", "free" or "periodic".'
        )
    settings = {
        "horizon": _checks.positive("horizon", horizon),
        "length": length,
        "domain_padding": 0 if domain_padding is None else domain_padding,
        "quadrature": "interpolated",  # it carries over between resolutions best
        **layer_options,
    }
    return _Configured("NonlocalConv", (_NonlocalConv,), {"settings": settings})


class _Configured(type):
    """The type of the classes that `fno_conv` makes. They pickle as the call that made them."""

    settings: dict[str, Any]


copyreg.pickle(_Configured, lambda cls: (partial(fno_conv, **cls.settings), ()))  # type: ignore


class _NonlocalConv(nn.Module):
    """Stands in for `SpectralConv`. Only the length of `n_modes` matters: it is the dimension."""

    settings: ClassVar[dict[str, Any]]

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        n_modes: int | Sequence[int],
        *,
        resolution_scaling_factor: Sequence[float] | None = None,
        separable: bool = False,
        complex_data: bool = False,
        **spectral_options: Any,
    ) -> None:
        super().__init__()
        if complex_data:
            raise ValueError(
                "complex_data=True is not supported: the kernels are real. "
                "Put real and imaginary parts in separate channels."
            )
        self.n_modes = n_modes
        self.scaling = resolution_scaling_factor
        ndim = 1 if isinstance(n_modes, int) else len(n_modes)
        options = {"ndim": ndim, "groups": in_channels if separable else 1, **self.settings}
        self.lengths = _per_axis("length", options.pop("length"), ndim)
        self.paddings = _per_axis(
            "domain_padding", options.pop("domain_padding"), ndim, or_zero=True
        )
        self.layer = NonlocalLayer(in_channels, out_channels, **options)
        self.bias = nn.Parameter(torch.zeros(out_channels, *(1,) * ndim))

    def forward(self, x: Tensor, output_shape: Sequence[int] | None = None) -> Tensor:
        axes = zip(self.lengths, x.shape[2:], self.paddings, strict=True)
        dx = [length / _unpadded(size, padding) for length, size, padding in axes]
        return self.transform(self.layer(x, dx) + self.bias, output_shape)

    def transform(self, x: Tensor, output_shape: Sequence[int] | None = None) -> Tensor:
        """Bring x to the block's output grid. The FNO does this to its skip connections too."""
        grid = x.shape[2:]
        if output_shape is None and self.scaling is not None:
            output_shape = [round(n * s) for n, s in zip(grid, self.scaling, strict=True)]
        if output_shape is None or tuple(output_shape) == grid:
            return x
        from neuralop.layers.resample import resample

        return resample(x, 1.0, list(range(2, x.ndim)), output_shape=tuple(output_shape))


def _unpadded(size: int, padding: float) -> float:
    """The n that the FNO padded to size = n + 2 round(padding · n)."""
    estimate = size / (1 + 2 * padding)
    near = range(max(1, int(estimate) - 1), int(estimate) + 3)
    # After an earlier block has rescaled the grid, no n may fit exactly.
    return next((n for n in near if n + 2 * round(padding * n) == size), estimate)


def _per_axis(name: str, value: Any, ndim: int, or_zero: bool = False) -> list[float]:
    value = value.tolist() if hasattr(value, "tolist") else value
    values = value if isinstance(value, list | tuple) else [value] * ndim
    if len(values) != ndim:
        raise ValueError(
            f"{name} has {len(values)} values for an FNO with {ndim} axes. "
            "Pass one number, or one per axis."
        )
    return [_checks.positive(name, number, or_zero=or_zero) for number in values]
