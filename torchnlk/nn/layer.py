"""The nonlocal operator as a torch.nn layer."""

import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnlk import _checks
from torchnlk._arrays import real_tensor
from torchnlk._errors import warn
from torchnlk._limits import MAX_UNKNOWNS, refuse_above
from torchnlk.geometry.grid import BOUNDARIES, require_interior
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE, QUADRATURES, quadrature_rule
from torchnlk.nn import apply, state
from torchnlk.nn.batches import inputs_of
from torchnlk.nn.convolution import Operator
from torchnlk.nn.coordinates import Coordinates, forget_history
from torchnlk.nn.precision import no_autocast, working_dtype
from torchnlk.nn.tables import pinned, stencil_table
from torchnlk.rkhs.calibration import Calibration
from torchnlk.rkhs.spectrum import Spectrum

Spacing = float | Sequence[float] | Tensor

# Calibration changes a weight's meaning for every layer that shares it, and a weight does not know
# its layers. So each layer is noted, weakly.
_layers: "weakref.WeakSet[NonlocalLayer]" = weakref.WeakSet()


class NonlocalLayer(nn.Module):
    """L[u]_o(x) = Σ_i ∫ φ_oi(|y − x|) (u_i(y) − u_i(x)) dy, with learnable radial kernels φ.

    Lengths are physical, so one layer serves every resolution.

    Args:
        in_channels, out_channels, groups: as in `torch.nn.Conv1d`.
        horizon: the radius past which φ is 0, in the unit of dx.
        num_basis: basis functions per kernel.
        degree: of the B-splines, 0 to 3.
        ndim: dimensions of the grid, 1 to 3.
        boundary: "zeros" (u is 0 outside), "free" (integrate over the grid only), "periodic", or
            "valid" (keep only the points whose whole neighbourhood is on the grid).
        quadrature: "riemann" (the paper's sum) or "interpolated" (fourth order on smooth u).
        basis: "bspline", "bernstein" or "cosine".
        grading: B-spline knots are horizon · t^grading for even steps of t; over 1 crowds r = 0.

    Attributes:
        weight: the one parameter, (out_channels, in_channels // groups, num_basis). Calibration
            changes its meaning, so read and write the kernel with `kernel` and `set_kernel`.
    """

    def __init__(
        self,
        in_channels: int = 1,
        out_channels: int = 1,
        *,
        horizon: float,
        num_basis: int = 16,
        degree: int = 2,
        ndim: int = 1,
        boundary: str = "zeros",
        quadrature: str = DEFAULT_QUADRATURE,
        groups: int = 1,
        basis: str = "bspline",
        grading: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_channels = _checks.integer("in_channels", in_channels, 1)
        self.out_channels = _checks.integer("out_channels", out_channels, 1)
        self.groups = _checks.integer("groups", groups, 1)
        if self.in_channels % self.groups or self.out_channels % self.groups:
            raise ValueError(
                f"groups={groups} does not divide in_channels={in_channels} and "
                f"out_channels={out_channels}. Choose a common divisor."
            )
        self.ndim = _checks.integer("ndim", ndim, 1, 3)
        self.boundary = _checks.choice("boundary", boundary, BOUNDARIES)
        self.quadrature = _checks.choice("quadrature", quadrature, QUADRATURES)
        self._basis = Basis.checked(basis, horizon, num_basis, degree, grading)
        shape = (self.out_channels, self.in_channels // self.groups, self.num_basis)
        unknowns = shape[1] * shape[2]
        remedy = "Lower num_basis or raise groups."
        refuse_above(MAX_UNKNOWNS, unknowns, "coefficients per output", 4.0 * unknowns**2, remedy)
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype={dtype} cannot hold a kernel. Use a real floating-point type.")
        self.weight = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        ball = (2, math.pi, 4 * math.pi / 3)[self.ndim - 1] * self.horizon**self.ndim
        self._coordinates = Coordinates(shape, self.groups, ball, device=device, dtype=dtype)
        self.reset_parameters()
        _layers.add(self)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        _layers.add(self)

    @property
    def basis(self) -> Basis:
        """The functions in which each kernel is expanded."""
        return self._basis

    @property
    def coordinates(self) -> Coordinates:
        """The map from the weight to the coefficients, and the norm."""
        return self._coordinates

    @property
    def horizon(self) -> float:
        """The radius past which the kernel is 0."""
        return self._basis.horizon

    @property
    def num_basis(self) -> int:
        """The number of basis functions per kernel."""
        return self._basis.size

    @property
    def degree(self) -> int:
        """The degree of the B-splines."""
        return self._basis.degree

    @property
    def calibrated(self) -> bool:
        """Whether the layer has a norm, from `calibrate`, a fit or a loaded state."""
        return self._coordinates.calibrated

    def config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, but for device and dtype, as plain values."""
        names = "in_channels out_channels horizon num_basis degree ndim boundary quadrature groups"
        extra = {"basis": self._basis.kind, "grading": self._basis.grading}
        return {name: getattr(self, name) for name in names.split()} | extra

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget any calibration, and draw kernels that integrate to about ±1 / √fan-in."""
        self._coordinates.reset_parameters()
        fan_in = self.weight.shape[1]
        self.weight.uniform_(-0.5, 0.5).add_(self.weight.new_tensor(self._basis.constant))
        if fan_in > 1:
            signs = 2 * torch.randint_like(self.weight[..., :1], 2) - 1
            self.weight.mul_(signs / math.sqrt(fan_in))

    def forward(self, u: Tensor, dx: Spacing) -> Tensor:
        """Map (batch, in_channels, *grid) to (batch, out_channels, *grid).

        `dx` is one spacing, or one per axis. With "valid" the grid loses `reach(dx)` at each end.
        """
        self._check_input(u)
        dtype = torch.promote_types(u.dtype, self.weight.dtype)
        working = working_dtype(dtype, u.device)
        with no_autocast(u.device):
            operator = self._bind(pinned(u.shape[2:]), dx, working)
            if u.shape[0] == 0:  # FFT libraries refuse an empty batch
                return operator(u.sum(0, keepdim=True).to(working))[:0].to(dtype)
            return operator(u.to(working)).to(dtype)

    def kernel(self, r: Any) -> Tensor:
        """φ(r) as (out_channels, in_channels // groups, *r.shape); 0 past the horizon."""
        coefficients = self.coefficients()
        r = real_tensor("r", r).to(coefficients.device)
        return self._basis.evaluate(coefficients, r).to(self.weight.dtype)

    @torch.no_grad()
    def set_kernel(self, kernel: Callable[[Tensor], Any]) -> None:
        """Set φ to the least-squares fit of `kernel(r)`, which broadcasts to (out, in, *r.shape).

        r is a float64 CPU tensor. A calibrated layer keeps only the identifiable part.
        """

        def sample(r: np.ndarray) -> np.ndarray:
            given = real_tensor("kernel(r)", kernel(torch.from_numpy(r))).double().cpu()
            values = np.broadcast_to(given.numpy(), (*self.weight.shape[:2], len(r)))
            if not np.isfinite(values).all():
                raise ValueError("kernel(r) is NaN or infinite within the horizon. Cap or fix it.")
            return values.reshape(-1, len(r))

        coefficients = torch.from_numpy(self._basis.project(sample)).reshape(self.weight.shape)
        coefficients = coefficients.to(self.weight.device)
        self.weight.copy_(self._coordinates.weight_for(coefficients))

    def reach(self, dx: Spacing) -> tuple[int, ...]:
        """The stencil's half-width in cells, per axis: what "valid" crops from each end."""
        return quadrature_rule(self.quadrature, self.horizon, _checks.spacing(dx, self.ndim)).reach

    def stencil(self, dx: Spacing) -> Tensor:
        """One orthant of the even stencil: (out, in // groups, m1 + 1, ..., md + 1).

        L[u](x) = Σ_o w[|o|] (u(x + o) − u(x)) over the offsets within `reach(dx)`; w[0] is 0.
        """
        coefficients = self.coefficients()
        return torch.tensordot(coefficients, self._table(dx, coefficients), dims=1)

    def bind(self, grid: Sequence[int], dx: Spacing) -> Operator:
        """Precompute u -> L[u] for the present kernel on one grid, to apply it many times."""
        shape, dtype = (self.in_channels, *grid), self._working_weight().dtype
        working = working_dtype(dtype, self.weight.device)
        operator = self._bind(shape[1:], dx, working)

        def checked(u: Tensor) -> Tensor:
            if u.shape[1:] != shape:
                raise ValueError(
                    f"u has shape {tuple(u.shape)}, but the operator was bound to (batch, "
                    f"*{shape}). Call bind again for this grid."
                )
            return operator(u.to(working)).to(dtype)

        return checked

    def calibrate(self, u: Tensor | Iterable[Any], dx: Spacing) -> None:
        """Build the SIDA-RKHS from one batch (batch, in_channels, *grid) or an iterable of them.

        The weight changes coordinates in place, and the kernel keeps its identifiable part.
        Optimizers forget their state for this weight.
        """
        calibration = self.new_calibration()
        for batch in inputs_of(u, self.weight):
            self.observe(calibration, batch, dx)
        self.rebase(*calibration.solve())

    def rkhs_penalty(self) -> Tensor:
        """The squared SIDA-RKHS norm Σ c_k² / λ_k, summed over output channels: a scalar."""
        self._require_calibration()
        return (self._working_weight().flatten(1) * self._coordinates.norm).square().sum()

    def l2_penalty(self) -> Tensor:
        """The sum of the squared basis coefficients: a scalar."""
        return self.coefficients().square().sum()

    def L2_penalty(self) -> Tensor:
        """The squared norm of the kernels in L²(ρ): a scalar."""
        self._require_calibration()
        rows = self.coefficients().reshape(self.groups, -1, self.num_basis)
        return (rows @ self._coordinates.metric.to(rows.dtype) * rows).sum()

    def extra_repr(self) -> str:
        """The constructor's arguments."""
        return ", ".join(f"{name}={value!r}" for name, value in self.config().items())

    def get_extra_state(self) -> Tensor:
        """What the weight's meaning depends on, as a tensor for `state_dict`."""
        return state.encode({"basis": asdict(self._basis), "ndim": self.ndim}, self.weight)

    def set_extra_state(self, digits: Tensor) -> None:
        """The weights mean nothing in another basis, so take up the one that they were saved in."""
        saved = state.decode(digits)
        basis = Basis.checked(**saved["basis"]) if saved else self._basis
        if replace(basis, grading=self._basis.grading) == self._basis:
            self._basis = basis  # a default fit grades its knots unasked
        ours = {"basis": asdict(self._basis), "ndim": self.ndim}
        theirs = {key: value for key, value in saved.items() if value != ours[key]}
        if theirs and basis.size == self.num_basis:  # torch reports another size itself
            ours = {key: ours[key] for key in theirs}
            warn(
                f"The state was saved with {theirs}, and this layer has {ours}, so the kernel "
                "differs. Build the layer from the saved one's config()."
            )

    def _load_from_state_dict(self, saved: Any, prefix: str, metadata: Any, *args: Any) -> None:
        # The first release kept the basis in the metadata, which a state may have lost.
        if (key := prefix + "_extra_state") not in saved:
            basis = metadata.get("basis", asdict(self._basis))
            saved[key] = state.encode({"basis": basis}, torch.empty(0, device="cpu"))
        super()._load_from_state_dict(saved, prefix, metadata, *args)

    def _working_weight(self, dtype: torch.dtype = torch.float32) -> Tensor:
        return self.weight.to(torch.promote_types(self.weight.dtype, dtype))

    def coefficients(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """The kernels' coefficients, shaped like the weight, in at least this precision."""
        weight = self._working_weight(dtype)
        with no_autocast(weight.device):
            working = working_dtype(weight.dtype, weight.device)
            return self._coordinates(weight.to(working)).to(weight.dtype)

    def _table(self, dx: Spacing, like: Tensor) -> Tensor:
        return stencil_table(self._basis, self.quadrature, _checks.spacing(dx, self.ndim), like)

    def _bind(self, grid: Sequence[int], dx: Spacing, dtype: torch.dtype) -> Operator:
        coefficients = self.coefficients(dtype)
        table = self._table(dx, coefficients)
        if self.boundary == "valid":
            reach = [size - 1 for size in table.shape[1:]]
            require_interior(grid, reach, self.horizon, _checks.spacing(dx, self.ndim))
        return apply.bind(coefficients, table, grid, self.boundary, self.groups)

    def tied_layers(self) -> list["NonlocalLayer"]:
        """The other layers that have this very weight."""
        others = (layer for layer in _layers if layer is not self)
        return [layer for layer in others if layer._parameters.get("weight") is self.weight]

    def new_calibration(self) -> Calibration:
        """Empty sums, for `observe` to fill and `rebase` to take the solution of."""
        if "weight" not in self._parameters:
            raise ValueError(
                "Calibration rewrites the layer's weight, which here is computed by a "
                "parametrization or by pruning. Calibrate first, and add that afterwards."
            )
        return Calibration(self._basis, self.quadrature, self.boundary, self.weight, self.groups)

    def observe(
        self, calibration: Calibration, u: Tensor, dx: Spacing, observed: Tensor | None = None
    ) -> None:
        """Add a batch to the sums. `observed` marks the output points that count."""
        self._check_input(u)
        calibration.update(u, _checks.spacing(dx, self.ndim), observed)

    @torch.no_grad()
    def rebase(self, spectra: Sequence[Spectrum], metric: Tensor, relative: bool = False) -> None:
        """Change the weight to the coordinates of a solved calibration."""
        coefficients = self.coefficients(torch.float64)
        self.weight.copy_(self._coordinates.rebase(coefficients, spectra, metric, relative))
        forget_history(self.weight)
        for layer in self.tied_layers():
            layer.coordinates.load_state_dict(self.coordinates.state_dict())
        if not self.rkhs_penalty().isfinite():
            warn(
                f"In the units of this data the RKHS norm overflows {self.weight.dtype}. "
                "Use dtype=torch.float64, or rescale u and the lengths to be nearer 1."
            )

    @torch.no_grad()
    def adopt(
        self,
        coefficients: Tensor,
        directions: Tensor,
        deviation: Tensor,
        amplitudes: Tensor,
        metric: Tensor,
    ) -> None:
        """Take a fit's kernel and norm. A part outside the directions becomes a fixed offset."""
        frame = (a[None] for a in (directions, deviation, amplitudes, metric, deviation))
        self.weight.copy_(self._coordinates.assign(*frame).view_as(self.weight))
        rest = coefficients - self.coefficients()
        self._coordinates.offset.copy_(rest.flatten(1) * self._coordinates.volume)

    _coefficients, _new_calibration, _observe = coefficients, new_calibration, observe
    _rebase, _adopt = rebase, adopt

    def _require_calibration(self) -> None:
        if not self.calibrated:
            raise NotCalibratedError(
                "This norm is built from data, and the layer is not calibrated. Call "
                "layer.calibrate(u, dx) or torchnlk.calibrate(model, batches, dx) first."
            )

    def _check_input(self, u: Tensor) -> None:
        if not isinstance(u, Tensor) or u.is_complex():
            kind = u.dtype if isinstance(u, Tensor) else type(u).__name__
            raise TypeError(
                f"u must be a real tensor, not {kind}. Convert arrays with torch.as_tensor, "
                "and put real and imaginary parts in separate channels."
            )
        if u.ndim != self.ndim + 2 or u.shape[1] != self.in_channels or 0 in u.shape[2:]:
            raise ValueError(
                f"u has shape {tuple(u.shape)}, but this layer takes (batch, {self.in_channels}, "
                f"*grid) with {self.ndim} non-empty grid axes. Reshape u, as in u[:, None] for "
                "one channel, or change the layer's in_channels or ndim."
            )


class NotCalibratedError(ValueError, RuntimeError):
    """A norm was asked for before the data that defines it was seen."""
