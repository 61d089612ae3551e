"""A neural operator whose blocks communicate through nonlocal layers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, hardtanh

from torchnlk import _checks
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.pairs import EDGE
from torchnlk.kernel.interpolation import gauss
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import DEFAULT_TERMS, TERMS, Term, resolve
from torchnlk.nn.batches import geometry_in, per_sample
from torchnlk.nn.layer import NonlocalLayer, Where

# Of the product block. They were set by short runs on the problems of experiments/operators.
_REACHES = (1.0, 0.4)  # shares of the horizon: a far stage gathers, and a near one sharpens
_KERNEL_GAIN = 5.0  # kernels must travel further than the other weights, at the same rate
_FIRST_KERNELS = 0.2  # of each spline's symbol at the start
_LARGEST_FACTOR = 2.0  # unbounded, each product would square a field, until it overflows
_OUTPUT_GAIN = 0.25  # lessens the jitter that Adam's steps put on the output


class NonlocalOperator(nn.Module):
    """Lifting, nonlocal blocks, projection. It trains on one grid or cloud and runs on another.

    Like any network, it learns best from inputs and outputs of about unit size. Give a cloud
    its `volumes`, so that its sums are integrals.

    Args:
        in_channels, out_channels: of the input and output fields.
        horizon: how far one block sees, in the unit of dx. A quarter to a half of the domain suits.
        ndim: dimensions of space, 1 to 3.
        hidden_channels: width of the network. Each block has half as many kernels.
        n_layers: number of blocks.
        num_basis: B-splines per kernel.
        boundary: "free", "zeros" or "periodic", as in `NonlocalLayer`.
        coordinates: give the network each point's position, as a fraction of the domain.
        terms: of each block's layer, as in `NonlocalLayer`. They act on each channel alone, or
            on `ndim` channels at a time if one of them needs a vector.
        block: "product" multiplies two nonlocal fields, and adds "drift" to the terms. It is the
            better choice. "gated" multiplies one by a pointwise gate.
    """

    block = "gated"  # of whole modules that earlier releases pickled

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        *,
        horizon: float,
        ndim: int,
        hidden_channels: int = 32,
        n_layers: int = 4,
        num_basis: int = 8,
        boundary: str = "free",
        coordinates: bool = True,
        terms: str | Callable | Sequence[Any] = DEFAULT_TERMS,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        block: str = "gated",
    ) -> None:
        super().__init__()
        self.in_channels = _checks.integer("in_channels", in_channels, 1)
        self.out_channels = _checks.integer("out_channels", out_channels, 1)
        self.horizon = _checks.positive("horizon", horizon)
        self.ndim = _checks.integer("ndim", ndim, 1, 3)
        self.hidden_channels = width = _checks.integer("hidden_channels", hidden_channels, 1)
        self.n_layers = _checks.integer("n_layers", n_layers, 1)
        self.num_basis = _checks.integer("num_basis", num_basis, 1)
        self.boundary = _checks.choice("boundary", boundary, ("free", "zeros", "periodic"))
        self.coordinates = bool(coordinates)
        self.block = _checks.choice("block", block, ("gated", "product"))
        own = resolve(terms)
        self.lifting = _perceptron(self.in_channels + self.coordinates * self.ndim, width, width)
        self.blocks = nn.ModuleList(b for _ in range(self.n_layers) for b in self._blocks(own))
        self.projection = _perceptron(width, width, self.out_channels)
        if self.block == "product":
            for module in self.modules():
                if isinstance(module, _Pointwise):
                    nn.init.zeros_(module.bias)  # offsets would dwarf the fields in each product
        self.to(device=device, dtype=dtype)

    def config(self) -> dict[str, Any]:
        """The arguments that rebuild this network, but for device and dtype, as plain values."""
        names = "in_channels out_channels horizon ndim hidden_channels n_layers num_basis boundary"
        config = {name: getattr(self, name) for name in [*names.split(), "coordinates"]}
        config |= {} if self.block == "gated" else {"block": self.block}
        layout = next(m for m in self.modules() if isinstance(m, NonlocalLayer)).layout
        return config if layout.plain else config | {"terms": list(layout.keys)}

    def forward(self, u: Tensor | None = None, dx: Where | None = None, **sample: Any) -> Tensor:
        """Map (batch, in_channels, *grid) to (batch, out_channels, *grid); `dx` may be a cloud.

        Without `dx` the domain is 1 long on each axis. neuraloperator's Trainer calls
        `model(x=u, y=f)`, and may add a "dx" or a "cloud" from its batch.
        """
        if u is None and "x" in sample:
            u, dx, sample = sample["x"], _shared_geometry(sample | {"dx": dx}), {}
        if u is None or sample:
            raise TypeError("A NonlocalOperator takes u and dx only, as in model(u, dx).")
        cloud = dx if isinstance(dx, PointCloud) else None
        if cloud is not None:
            if u.shape[1:] != (self.in_channels, len(cloud)) or cloud.ndim != self.ndim:
                raise ValueError(
                    f"u has shape {tuple(u.shape)} on {cloud}, but this network takes (batch, "
                    f"{self.in_channels}, points) in {self.ndim}-D. Reshape u, or change ndim."
                )
        elif u.ndim != self.ndim + 2 or u.shape[1] != self.in_channels:
            raise ValueError(
                f"u has shape {tuple(u.shape)}, but this network takes (batch, {self.in_channels}, "
                f"*grid) with {self.ndim} grid axes. Reshape u, as in u[:, None] for one channel."
            )
        dx = [1 / points for points in u.shape[2:]] if dx is None else dx
        u = u.to(next(self.parameters()).dtype)
        if self.coordinates:
            fractions = _on_grid(u) if cloud is None else u.new_tensor(_in_cloud(cloud).T)
            # From −2 to 2 across the domain: about unit variance.
            u = torch.cat([u, (4 * fractions - 2).expand(u.shape[0], *fractions.shape)], 1)
        hidden = self.lifting(u)
        for block in self.blocks:
            hidden = block(hidden, dx)
        out = self.projection(hidden)
        return out if self.block == "gated" else _OUTPUT_GAIN * out

    def _blocks(self, terms: tuple[Term, ...]) -> list[nn.Module]:
        """The modules of one of the `n_layers`."""
        if self.block == "gated":
            return [_Block(self.hidden_channels, self._layer(terms, self.horizon))]
        terms += () if TERMS["drift"] in terms else (TERMS["drift"],)
        layers = (self._layer(terms, share * self.horizon, factors=2) for share in _REACHES)
        return [_Product(self.hidden_channels, layer) for layer in layers]

    def _layer(self, terms: Any, horizon: float, factors: int = 1) -> NonlocalLayer:
        # One kernel per channel: the pointwise maps around it mix channels far more cheaply.
        size = _group_size(terms, self.ndim)
        kernels = factors * math.ceil(self.hidden_channels / (2 * size * factors))
        return NonlocalLayer(
            kernels * size,
            kernels * size,
            groups=kernels,
            horizon=horizon,
            ndim=self.ndim,
            num_basis=self.num_basis,
            boundary=self.boundary,
            quadrature="interpolated",
            terms=terms,
        )


class _Block(nn.Module):
    """h + W (gate(h) · (v + L[v])) with v = value(h).

    The gate lets the strength of the coupling vary in space, which a radial kernel alone cannot.
    """

    def __init__(self, width: int, layer: NonlocalLayer) -> None:
        super().__init__()
        self.value = _Pointwise(width, layer.in_channels)
        self.gate = _Pointwise(width, layer.out_channels)
        self.layer = layer
        self.output = _Pointwise(layer.out_channels, width)
        # A step of each coefficient moves 1 / num_basis of the kernel's mass. The gain lets the
        # kernels learn at the pace of the other weights; v + L[v] still starts as a local mean.
        self.gain = layer.num_basis
        with torch.no_grad():
            layer.weight.div_(self.gain)

    def forward(self, hidden: Tensor, dx: Where) -> Tensor:
        value = gelu(self.value(hidden))
        gate = gelu(self.gate(hidden) + 1)  # starts open
        return hidden + self.output(gate * (value + self.gain * self.layer(value, dx)))


class _Product(nn.Module):
    """h + W (a · (1 + b)), where a and b are the halves of v + L[v], and v = value(h).

    With odd kernels a can be a gradient and b a velocity, so one block can be a step of transport.
    """

    def __init__(self, width: int, layer: NonlocalLayer) -> None:
        super().__init__()
        self.value = _Pointwise(width, layer.in_channels)
        self.layer = layer
        self.output = nn.Linear(layer.out_channels // 2, width, bias=False)
        with torch.no_grad():
            layer.coordinates.scale.copy_(_even_steps(layer))
            layer.weight.normal_(std=_FIRST_KERNELS / _KERNEL_GAIN)

    def forward(self, hidden: Tensor, dx: Where) -> Tensor:
        value = self.value(hidden)
        a, b = value.add(self.layer(value, dx), alpha=_KERNEL_GAIN).chunk(2, 1)
        product = torch.addcmul(a, a, hardtanh(b, -_LARGEST_FACTOR, _LARGEST_FACTOR)).flatten(2)
        weight = self.output.weight.expand(hidden.shape[0], -1, -1)
        return torch.baddbmm(hidden.flatten(2), weight, product).view_as(hidden)


def _even_steps(layer: NonlocalLayer) -> Tensor:
    """Scales (slots · num_basis,) under which a unit of any weight changes the symbol by about 1.

    Otherwise the narrow splines near r = 0, which make derivatives, would learn far the slowest.
    """
    r, dr = gauss(layer.basis.breakpoints, 3)
    shells = dr * r ** (layer.ndim - 1)
    share = shells @ layer.basis.matrix(r) / shells.sum()
    # A difference's symbol swings past its integral, and that of one axis's drift stays under it.
    measures = layer.layout.measures
    factors = [
        layer.ndim if measures[m].term.parity < 0 else 2 / 3 for m in layer.layout.measure_of
    ]
    return torch.from_numpy(np.outer(factors, 1 / share).ravel())


class _Pointwise(nn.Linear):
    """One affine map of the channels at every point. On the CPU it beats a 1x1 convolution."""

    def forward(self, field: Tensor) -> Tensor:
        weight = self.weight.expand(field.shape[0], -1, -1)
        mapped = torch.baddbmm(self.bias[:, None], weight, field.flatten(2))
        return mapped.unflatten(2, field.shape[2:])


def _shared_geometry(batch: dict[str, Any]) -> Where | None:
    if (given := geometry_in(batch)) is None:
        return None
    first, *others = per_sample(given, batch["x"])
    if any(other != first for other in others):
        raise ValueError(
            "The samples of a batch differ in their dx or cloud. Give each geometry its own "
            "batches, or train with OperatorRegression."
        )
    return first


def _group_size(terms: Any, ndim: int) -> int:
    try:
        Layout.checked(terms, ndim, 1, 1)
    except ValueError:  # if a vector does not suit the terms either, the layer says why
        return ndim
    return 1


def _perceptron(inputs: int, width: int, outputs: int) -> nn.Module:
    return nn.Sequential(_Pointwise(inputs, width), nn.GELU(), _Pointwise(width, outputs))


def _on_grid(u: Tensor) -> Tensor:
    """Each point's position as a fraction of the domain: (ndim, *grid)."""
    axes = [torch.arange(n, device=u.device).to(u.dtype) / n for n in u.shape[2:]]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def _in_cloud(cloud: PointCloud) -> np.ndarray:
    """The same, (points, ndim). A cloud that is a grid gets that grid's values."""
    if cloud.cell is not None:
        fractions = cloud.points @ np.linalg.inv(cloud.cell)
        return fractions - np.floor(fractions + EDGE)
    shifted = cloud.points - cloud.points.min(0)
    # A grid's domain is one spacing longer than its points span. On scattered points that gap is
    # next to nothing.
    gaps = [np.ptp(axis) / max(1, len(np.unique(axis)) - 1) for axis in shifted.T]
    lengths = shifted.max(0) + gaps
    return shifted / np.where(lengths > 0, lengths, 1)
