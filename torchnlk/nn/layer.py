"""The nonlocal operator as a torch.nn layer."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchnlk import _checks
from torchnlk.assembly.calibration import Calibration
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry
from torchnlk.geometry.grid import BOUNDARIES, Grid
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE, QUADRATURES, quadrature_rule
from torchnlk.kernel.terms import DEFAULT_TERMS
from torchnlk.nn.batches import inputs_of
from torchnlk.nn.kernels import Kernels
from torchnlk.operator.applying.convolution import Apply
from torchnlk.operator.applying.precision import working_dtype
from torchnlk.operator.applying.prepare import require_geometry
from torchnlk.operator.applying.stencil_tables import stencil_table
from torchnlk.operator.bonds import convolution_weights
from torchnlk.operator.core import Operator
from torchnlk.operator.material import checked_material
from torchnlk.operator.plan import plan_of, weights_of
from torchnlk.operator.solving.rotation import warn_if_free_to_rotate
from torchnlk.operator.solving.solve import held_entries

Spacing = float | Sequence[float] | Tensor
Where = Spacing | PointCloud


class NonlocalLayer(Kernels):
    """L[u]_o(x) = Σ_i ∫ φ_oi(|y − x|) (u_i(y) − u_i(x)) dy, or other terms, with learnable φ.

    Lengths are physical, so one layer serves every resolution, and point clouds too.

    Args:
        in_channels, out_channels, groups: as in `torch.nn.Conv1d`.
        horizon: the radius past which φ is 0, in the unit of dx or of the points.
        num_basis: basis functions per kernel.
        degree: of the B-splines, 0 to 3.
        ndim: dimensions of space, 1 to 3.
        boundary: "zeros" (u is 0 outside), "free" (integrate over the grid only), "periodic", or
            "valid" (keep only the points whose whole neighbourhood is on the grid). For grids.
        quadrature: "riemann" (the paper's sum) or "interpolated" (fourth order). For grids.
        basis: "bspline", "bernstein" or "cosine".
        grading: B-spline knots are horizon · t^grading for even steps of t; over 1 crowds r = 0.
        terms: what is summed, each with its own kernels: names, or functions g(u_x, u_y, xi).
            A function skips y = x unless `g.centre = True`. An `nn.Module` becomes a submodule.
        species: the labels of a cloud's points. Each unordered pair gets its own kernels.
        stacked: give all outputs of a group one joint norm, as a fit may. For `config()`.
        harmonics: the highest order in φ(r, e) = Σ φ_l(r) Y_l(e), in 2-D and 3-D. "drift" takes
            the odd orders, and the other terms the even ones.

    Attributes:
        weight: the one parameter; by default (out_channels, in_channels // groups, num_basis).
            Calibration changes its meaning, so read and write φ with `kernel` and `set_kernel`.
    """

    excited: tuple[float, float] | None = None  # the wavenumbers in the data, if a fit made it
    fitted = False  # whether a fit made it
    watcher: Callable[[Operator, Tensor], None] | None = None  # set while inputs are gathered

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
        terms: str | Callable | Sequence[Any] = DEFAULT_TERMS,
        species: Iterable[Any] | None = None,
        stacked: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        harmonics: int = 0,
    ) -> None:
        inputs = _checks.integer("in_channels", in_channels, 1)
        outputs = _checks.integer("out_channels", out_channels, 1)
        groups, ndim = _checks.integer("groups", groups, 1), _checks.integer("ndim", ndim, 1, 3)
        if inputs % groups or outputs % groups:
            raise ValueError(
                f"groups={groups} does not divide in_channels={inputs} and "
                f"out_channels={outputs}. Choose a common divisor."
            )
        if isinstance(species, str) or not isinstance(species, Iterable | None):
            raise TypeError(f"species={species!r} is no list of labels. Pass cloud.species.")
        channels = inputs // groups, outputs // groups
        layout = Layout.checked(terms, ndim, *channels, species, stacked, harmonics)
        functions = Basis.checked(basis, horizon, num_basis, degree, grading)
        super().__init__(layout, functions, groups, device=device, dtype=dtype)
        self.in_channels, self.out_channels, self.ndim = inputs, outputs, ndim
        self.boundary = _checks.choice("boundary", boundary, BOUNDARIES)
        self.quadrature = _checks.choice("quadrature", quadrature, QUADRATURES)
        self._plan = plan_of(layout)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        if "layout" not in attributes:  # a whole module, pickled by the first release
            channels = self.in_channels // self.groups, self.out_channels // self.groups
            self.layout = Layout.checked(DEFAULT_TERMS, self.ndim, *channels)
        self._plan = plan_of(self.layout)
        self._register_terms()

    @classmethod
    def of(cls, layout: Layout, basis: Basis, **options: Any) -> "NonlocalLayer":
        """A float64 layer on the CPU, for a fit to `adopt`. It draws no random numbers."""
        own: dict[str, Any] = {"device": "cpu", "dtype": torch.float64, "ndim": layout.ndim}
        own |= {"horizon": basis.horizon, "num_basis": basis.size, "degree": basis.degree}
        own |= {"basis": basis.kind, "grading": basis.grading, "stacked": layout.stacked}
        own |= {"terms": layout.terms, "species": layout.species}
        with torch.random.fork_rng(devices=[]):
            return cls(layout.inputs, layout.outputs, **own | options)

    @property
    def horizon(self) -> float:
        """The radius past which the kernel is 0."""
        return self.basis.horizon

    @property
    def num_basis(self) -> int:
        """The number of basis functions per kernel."""
        return self.basis.size

    @property
    def degree(self) -> int:
        """The degree of the B-splines."""
        return self.basis.degree

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the terms."""
        return tuple(term.name for term in self.layout.terms)

    @property
    def harmonics(self) -> int:
        """The highest order of the kernels' dependence on direction."""
        return self.layout.harmonics

    def config(self) -> dict[str, Any]:
        """The arguments that rebuild this layer, but for device and dtype, as plain values.

        A function among the terms stands here by its name, so pass it again.
        """
        names = "in_channels out_channels horizon num_basis degree ndim boundary quadrature groups"
        config = {name: getattr(self, name) for name in names.split()}
        config |= {"basis": self.basis.kind, "grading": self.basis.grading}
        if not self.layout.plain:
            config |= {"terms": list(self.layout.keys), "species": [*self.layout.species] or None}
        if self.harmonics:
            config["harmonics"] = self.harmonics
        if self.layout.stacked and all(term.mixes for term in self.layout.terms):
            config["stacked"] = True
        return config

    def extra_repr(self) -> str:
        """The constructor's arguments."""
        return ", ".join(f"{name}={value!r}" for name, value in self.config().items())

    def forward(self, u: Tensor, dx: Where, material: Any = None) -> Tensor:
        """Map (batch, in_channels, *grid) to (batch, out_channels, *grid).

        `dx` is one spacing, one per axis, or a `PointCloud`, whose points then stand for the grid.
        With "valid" a grid loses `reach(dx)` at each end. `material` is a positive factor at each
        point, (*grid) or (batch, *grid); a bond is weighted by the mean of its ends'.
        """
        geometry = self._geometry_of(u, dx)
        has_pairs = isinstance(geometry, PointCloud) or self._plan.pairwise or self.layout.state
        if has_pairs and torch.compiler.is_dynamo_compiling():  # it follows no SciPy or sparse call
            return torch.compiler.disable(self.forward)(u, dx, material)
        dtype = torch.promote_types(u.dtype, self.weight.dtype)
        material = None if material is None else checked_material(material, u.shape[2:], len(u))
        operator = self.operator(dx, working_dtype(dtype, u.device), material)
        f = operator.apply(u).to(dtype)
        self.acted_on(operator, u)
        return f

    def acted_on(self, operator: Operator, u: Tensor) -> None:
        """Tell the watcher of an input. Every public way to apply the layer calls this."""
        if self.watcher is not None:
            self.watcher(operator, u)

    def solve(
        self, f: Tensor, dx: Where, *, held: Any = None, values: Any = 0.0, material: Any = None
    ) -> Tensor:
        """The u with L[u] = f, both (batch, channels, *grid). Under a load b, f is −b.

        It is differentiable in the kernel, f, `values` and `material`. A body that is free to move
        needs loads that balance, and gets the u without rigid motion. A singular operator is
        refused, and an indefinite one warns.

        Args:
            held: booleans, (*grid) or (channels, *grid). Where they are true u equals `values`,
                and f is ignored. With "valid" the collar of `reach(dx)` is held too.
            values: anything that broadcasts to u.
        """
        if torch.compiler.is_dynamo_compiling():  # it follows no SciPy call
            solve = torch.compiler.disable(self.solve)
            return solve(f, dx, held=held, values=values, material=material)
        self._geometry_of(f, dx, "f")
        material = None if material is None else checked_material(material, f.shape[2:], len(f))
        operator = self.operator(dx, working_dtype(torch.float64, f.device), material)
        u = operator.solve(f, held, values).to(torch.promote_types(f.dtype, self.weight.dtype))
        if self.fitted:
            warn_if_free_to_rotate(operator, u.shape[2:], held_entries(operator, u.shape[1:], held))
        self.acted_on(operator, u)
        return u

    def operator(
        self, dx: Where, dtype: torch.dtype = torch.float32, material: Tensor | None = None
    ) -> Operator:
        """L for the present kernel on that geometry, with coefficients at least this precise."""
        kernels = (self.layout, self.basis, self.quadrature, self.coefficients(dtype))
        return Operator(
            *kernels, self.geometry(dx), self.groups, material=material, traceable=self._plan
        )

    def geometry(self, dx: Where) -> Geometry:
        """The grid, with this layer's boundary, or the cloud that `dx` stands for."""
        if not isinstance(dx, PointCloud):
            return Grid(_checks.spacing(dx, self.ndim), self.boundary)
        if dx.ndim != self.ndim:
            raise ValueError(
                f"The cloud is in {dx.ndim}-D, and this layer has ndim={self.ndim}. "
                f"Build the layer with ndim={dx.ndim}."
            )
        return dx

    def reach(self, dx: Spacing) -> tuple[int, ...]:
        """The operator's half-width in cells, per axis: what "valid" crops from each end."""
        rule = quadrature_rule(self.quadrature, self.horizon, self._spacing(dx))
        return self.layout.reach(rule.reach)

    def stencil(self, dx: Spacing) -> Tensor:
        """The weights of a linear layer: (out, in // groups, *offsets).

        For the default term they are one orthant: L[u](x) = Σ_o w[|o|] (u(x + o) − u(x)), with
        w[0] = 0. For other terms they are the whole box: L[u](x) = Σ_o w[reach + o] u(x + o).
        """
        coefficients, spacing = self.coefficients(), self._spacing(dx)
        if self.layout.plain:
            table = stencil_table(self.basis, self.quadrature, spacing, coefficients)
            kernels = coefficients.view(self.out_channels, -1, self.num_basis)
            return torch.tensordot(kernels, table, dims=1)
        if self.layout.species or self.layout.state or not self.layout.linear:
            raise ValueError(
                "Only a layer that is linear in u, with no species and no state, is a stencil. "
                "Read this one with kernel(r), or apply it with bind."
            )
        rule = quadrature_rule(self.quadrature, self.horizon, spacing)
        weights = weights_of(self._plan.linear, coefficients, self.groups)
        return convolution_weights(weights, self.basis, rule).flatten(0, 1)

    def bind(
        self, grid: Sequence[int] | PointCloud, dx: Where | None = None, material: Any = None
    ) -> Apply:
        """Precompute u -> L[u] for the present kernel: `bind(grid, dx)`, or `bind(cloud)`."""
        if isinstance(grid, PointCloud):
            grid, dx = (len(grid),), grid
        shape = (self.in_channels, *grid)
        material = None if material is None else checked_material(material, shape[1:])
        operator = self.operator(dx, material=material)  # type: ignore[arg-type]
        bound = operator.bind(shape[1:])

        def checked(u: Tensor) -> Tensor:
            if u.shape[1:] != shape:
                raise ValueError(
                    f"u has shape {tuple(u.shape)}, but the operator was bound to (batch, "
                    f"*{shape}). Call bind again for this grid."
                )
            self.acted_on(operator, u)
            return bound(u)

        return checked

    def calibrate(
        self,
        u: Tensor | Iterable[Any],
        dx: Where,
        *,
        size: float | None = None,
        material: Any = None,
    ) -> None:
        """Build the SIDA-RKHS from one batch (batch, in_channels, *grid) or an iterable of them.

        The weight changes coordinates in place, and the kernel keeps its identifiable part.
        Optimizers forget their state for this weight. `size` is as in `torchnlk.calibrate`.
        """
        calibration = self.new_calibration()
        for field, where, own in inputs_of(u, self.weight, dx):
            self.observe(calibration, field, where, material=material if own is None else own)
        self.rebase(*calibration.solve(), size=size)

    def new_calibration(self) -> Calibration:
        """Empty sums, for `observe` to fill and `rebase` to take the solution of."""
        if "weight" not in self._parameters:
            raise ValueError(
                "Calibration rewrites the layer's weight, which here is computed by a "
                "parametrization or by pruning. Calibrate first, and add that afterwards."
            )
        layout, here = self.layout, self.coefficients(torch.float64)
        layout = replace(layout, terms=tuple(term.at(self.basis, here) for term in layout.terms))
        return Calibration(layout, self.basis, self.quadrature, self.groups, self.weight.device)

    def observe(
        self,
        calibration: Calibration,
        u: Tensor,
        dx: Where,
        observed: Tensor | None = None,
        material: Any = None,
    ) -> None:
        """Add a batch to the sums. `observed` marks the output points that count."""
        geometry = self._geometry_of(u, dx)
        require_geometry(self._plan, geometry, u.shape[2:])
        material = None if material is None else checked_material(material, u.shape[2:], len(u))
        calibration.update(u, geometry, observed, material)

    def _spacing(self, dx: Spacing) -> tuple[float, ...]:
        if isinstance(dx, PointCloud):
            raise TypeError("A cloud has no cells and no stencil. Pass a grid spacing dx.")
        return _checks.spacing(dx, self.ndim)

    def _geometry_of(self, u: Tensor, dx: Where, name: str = "u") -> Geometry:
        if not isinstance(u, Tensor) or u.is_complex():
            kind = u.dtype if isinstance(u, Tensor) else type(u).__name__
            raise TypeError(
                f"{name} must be a real tensor, not {kind}. Convert arrays with torch.as_tensor, "
                "and put real and imaginary parts in separate channels."
            )
        on_cloud = isinstance(dx, PointCloud)
        axes = 1 if on_cloud else self.ndim
        if u.ndim != axes + 2 or u.shape[1] != self.in_channels or 0 in u.shape[2:]:
            rest = "points) on a cloud" if on_cloud else f"*grid) with {axes} non-empty grid axes"
            raise ValueError(
                f"{name} has shape {tuple(u.shape)}, but this layer takes (batch, "
                f"{self.in_channels}, {rest}. Reshape {name}, as in {name}[:, None] for one "
                "channel, or change the layer's in_channels or ndim."
            )
        return self.geometry(dx)
