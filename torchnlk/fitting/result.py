"""The result of a fit."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk._arrays import real_tensor
from torchnlk.assembly import inputs
from torchnlk.diagnostics.moduli import Limit
from torchnlk.diagnostics.preview import Preview
from torchnlk.diagnostics.record import Diagnostics
from torchnlk.diagnostics.verdict.printout import printout
from torchnlk.diagnostics.verdict.wording import counted
from torchnlk.fitting import storage
from torchnlk.fitting.forecast import TOLERANCE, forecast
from torchnlk.fitting.summary import summarize
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry, geometry_of
from torchnlk.kernel.terms import resolve
from torchnlk.nn import NonlocalLayer
from torchnlk.operator.core import Operator
from torchnlk.operator.material import checked_material
from torchnlk.operator.properties import is_elastic
from torchnlk.operator.solving.rotation import warn_if_free_to_rotate
from torchnlk.operator.solving.solve import held_entries
from torchnlk.operator.spectral.stability import Stability
from torchnlk.solver.posterior import Solution
from torchnlk.solver.strength import Curve

_SIGNIFICANT = 3  # standard deviations


@dataclass(frozen=True, eq=False, repr=False)
class KernelFit:
    """A learned operator with its diagnostics, from `fit_kernel`, `fit_trajectories` or `load`.

    Functions of r take a `term` if there are several, and two labels as `species` if the cloud has
    them. They are shaped like r for one kernel. A term that mixes several channels gives
    (out_channels, in_channels, *r.shape), and in 2-D and 3-D "drift" has its axis before r's.
    With a `direction` (ndim,) they sum the harmonics, and else they give the lowest order.

    Attributes:
        dx: the data's spacing: a float in 1-D, else one per axis. None on a cloud.
        cloud: the data's points, or those of the first batch. None on a grid.
        local: the coefficient of each local term, by name.
        order: 1 for u_t = L[u] + local + g, 2 for u_tt, and None for pairs.
        average: the period over which trajectories were averaged, if any.
        selector: what chose λ; "given" if the caller did, "trained" for an assessed layer.
        strength: λ.
        loss: the loss without the penalty.
        residual: ‖L[u] − f‖ / ‖f‖.
        held_out: the same on data that was left out of the fit. None in a file of format 1.
        noise, noise_u: the deviations of the noise in f, and in u as given or found.
        excited: the lowest and highest wavenumber at which the data has signal, if known.
        radii, rho: the distances within the horizon, and the mean of the kernels' ρ: (radii,).
        eigenvalues: the identifiable spectrum Λ, largest first: (rank,).
        curve: the selector's `strength`, `score`, `loss` and `norm`, as NumPy arrays over λ.
        warnings: the doubts raised during the fit.
        material: the data's, (*points) or (samples, *points); with no samples if an accumulator
            saw several.
        method: what was fitted: "pairs", as the weak form of frames gives too, with residuals
            of f; or "solutions" or a "rollout", with residuals of u.
        source: what a command read the data from, or "".
    """

    dx: float | tuple[float, ...] | None
    boundary: str
    quadrature: str
    regularizer: str
    selector: str
    strength: float
    samples: int
    loss: float
    residual: float
    noise: float
    radii: Tensor
    rho: Tensor
    eigenvalues: Tensor
    curve: Curve
    warnings: tuple[str, ...]
    solution: Solution
    preview: Preview | None
    source: str = ""
    method: str = "pairs"
    cloud: PointCloud | None = None
    local: dict[str, float] = field(default_factory=dict)
    order: int | None = None
    average: float | None = None
    noise_u: float = 0.0
    held_out: float | None = None
    excited: tuple[float, float] | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    material: Tensor | None = None

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the terms."""
        return tuple(term.name for term in self.solution.layout.terms)

    @property
    def harmonics(self) -> int:
        """The highest order of the kernels' dependence on direction."""
        return self.solution.layout.harmonics

    @property
    def species(self) -> tuple[Any, ...]:
        """The labels of which each pair has its own kernels; empty if there are none."""
        return self.solution.layout.species

    @property
    def horizon(self) -> float:
        """The radius past which the kernel is 0."""
        return self.solution.basis.horizon

    @property
    def num_basis(self) -> int:
        """The number of basis functions of each kernel."""
        return self.solution.basis.size

    @property
    def ndim(self) -> int:
        """The dimension of space."""
        return self.solution.layout.ndim

    @property
    def rank(self) -> int:
        """The dimension of the space of kernels that the data identifies."""
        return len(self.eigenvalues)

    @property
    def adapted(self) -> bool:
        """Whether the evidence adapted the norm, or it is one of the paper's three."""
        return self.solution.directions is not None

    @property
    def stable(self) -> bool | None:
        """Whether no mode grows in time, with the boundary and the local terms. None if unknown."""
        return self.stability.stable

    @property
    def wave_speeds(self) -> dict[str, float]:
        """The speeds of long waves along the first axis, by name; none if the data had none."""
        if self.order == 1 or not is_elastic(self.solution.layout):
            return {}
        if self.limit is None or not self.limit.seen:
            return {}
        speeds = self.limit.speeds(np.eye(1, self.ndim))
        return {name: float(speed) for name, (speed,) in speeds.items() if not np.isnan(speed)}

    @property
    def moduli(self) -> Tensor | None:
        """The local limit of L where the material is 1; None if it has none.

        For a scalar field that is D (ndim, ndim) in ∇·(D ∇u). For a vector field it is the
        stiffness in Voigt's order, (xx, yy, xy) or (xx, yy, zz, yz, xz, xy), for engineering shear.
        """
        value = self.limit and self.limit.value
        return None if value is None else torch.tensor(value)

    @property
    def moduli_std(self) -> Tensor | None:
        """The standard deviation of each entry of `moduli`."""
        std = self.limit and self.limit.std
        return None if std is None else torch.tensor(std)

    @cached_property
    def limit(self) -> Limit | None:
        """What stands behind `moduli` and `wave_speeds`."""
        return Limit.of(self.operator(), self.solution, self.excited, self.residual)

    @cached_property
    def stability(self) -> Stability:
        """What stands behind `stable`. Growth by a local term counts only if it is significant."""
        doubts = self.diagnostics.local_std
        local = {
            name: value
            for name, value in self.local.items()
            if name not in ("u", "u_t") or not 0 < value < _SIGNIFICANT * doubts.get(name, 0)
        }
        shared = self.material is not None and self.material.ndim == self.geometry().axes
        material = self.material[None, None] if self.material is not None and shared else None
        return replace(self.operator(), local=local, material=material).stability(self.order)

    def kernel(
        self, r: Any, term: Any = None, species: Any = None, direction: Any = None
    ) -> Tensor:
        """φ(r) in float64; 0 past the horizon."""
        solution, r = self.solution, self.solution.basis.radii(r)
        kernels = solution.layout.along(solution.coefficients, direction)
        chosen = solution.layout.select(kernels, term, species, direction is not None)
        return _squeezed(solution.basis.evaluate(chosen.to(r.device), r))

    def kernel_std(
        self, r: Any, term: Any = None, species: Any = None, direction: Any = None
    ) -> Tensor:
        """The standard deviation of φ(r); the 95% band is ± 1.96 times it."""
        return self._by_slot(Solution.deviation, r, term, species, direction)

    def identified(
        self, r: Any, term: Any = None, species: Any = None, direction: Any = None
    ) -> Tensor:
        """True where the data determines φ(r), False where it is the prior's guess."""
        return self._by_slot(Solution.identified, r, term, species, direction)

    def eigenfunctions(self, r: Any) -> Tensor:
        """ψ_k(r), orthonormal in L²(ρ): (rank, *r.shape), or (rank, kernels, *r.shape)."""
        solution = self.solution
        return solution.functions(solution.eigenvectors, solution.basis.radii(r)).squeeze(1)

    def predict(
        self,
        u: Any,
        dx: Any = None,
        *,
        cloud: PointCloud | None = None,
        boundary: str | None = None,
        material: Any = None,
    ) -> Tensor:
        """f = L[u] plus the local terms in u, in float64, for u shaped as the data was.

        The geometry, the boundary and the material are the fit's unless given. With "valid", f is
        cropped as a layer's output is.
        """
        given = real_tensor("u", u).double()
        operator, u = self._posed("u", given, self.operator(dx, cloud, boundary), material)
        if not u.isfinite().all():
            raise ValueError("u has values that are not finite. Fill them in: L needs all of u.")
        return _shaped_as(given, operator.apply(u), operator.channels)

    def solve(
        self,
        f: Any,
        dx: Any = None,
        *,
        cloud: PointCloud | None = None,
        boundary: str | None = None,
        held: Any = None,
        values: Any = 0.0,
        material: Any = None,
    ) -> Tensor:
        """The u that `predict` maps to f, in float64. Under a load b, f is −b.

        f is shaped as the data was, on a grid of any size. The geometry, the boundary and the
        material are the fit's unless given. `held` and `values` are as in `NonlocalLayer.solve`.
        """
        given, values = real_tensor("f", f).double(), real_tensor("values", values)
        operator, f = self._posed("f", given, self.operator(dx, cloud, boundary), material)
        if values.ndim == given.ndim == f.ndim - 1 and f.shape[1] == 1:  # (samples, *points)
            values = values[:, None]
        u = operator.solve(f, held, values)
        warn_if_free_to_rotate(operator, u.shape[2:], held_entries(operator, u.shape[1:], held))
        return _shaped_as(given, u, operator.channels)

    def forecast(
        self,
        u0: Any,
        t: Any,
        *,
        v0: Any = None,
        g: Any = None,
        dx: Any = None,
        cloud: PointCloud | None = None,
        boundary: str | None = None,
        collar: Any = None,
        held: Any = None,
        order: int | None = None,
        tolerance: float = TOLERANCE,
        material: Any = None,
    ) -> Tensor:
        """Solve u_t or u_tt = L[u] + local terms + g: (len(t), *u0.shape), in float64.

        Args:
            u0, v0: u and, at second order, u_t at t[0], shaped like a frame of the data. None is
                rest.
            t: increasing times, at any steps.
            g: a function of t, a constant, or one frame for each time; each broadcasts to u0.
            dx, cloud, boundary, material: by default the fit's.
            collar: in the forms of g, u in the outer cells or at the `held` points. Without it,
                the outer cells of "valid" keep u0.
            held: True at each point that does not obey the equation.
            order: for a fit of pairs. By default 2, but 1 with drift or a mean field.
            tolerance: on the relative error of each step.
        """
        where = {"dx": dx, "cloud": cloud, "boundary": boundary, "material": material}
        loads = {"v0": v0, "g": g, "collar": collar, "held": held}
        return forecast(self, u0, t, order=order, tolerance=tolerance, **where, **loads)

    def operator(self, dx: Any = None, cloud: Any = None, boundary: str | None = None) -> Operator:
        """L with the local terms, on the data's geometry or the one that the arguments ask for."""
        solution, geometry = self.solution, self.geometry(dx, cloud, boundary)
        kernels = (solution.layout, solution.basis, self.quadrature, solution.coefficients)
        return Operator(*kernels, geometry, local=self.local)

    def material_for(self, material: Any, shape: Sequence[int], samples: int) -> Tensor | None:
        """A user's material, or else the fit's own, for fields (samples, channels, *shape)."""
        if material is None and self.material is not None:
            material = self.material
            if material.shape not in (tuple(shape), (samples, *shape)):
                raise ValueError(
                    f"The kernel was fitted with a material of shape {tuple(material.shape)}, "
                    f"which does not suit {counted(samples, 'sample')} of shape {tuple(shape)}. "
                    "Pass the right one as material=, or material=1 for a uniform body."
                )
        return None if material is None else checked_material(material, shape, samples)

    def geometry(self, dx: Any = None, cloud: Any = None, boundary: str | None = None) -> Geometry:
        """The data's grid or cloud, or the one that the arguments ask for."""
        if dx is None and cloud is None:
            dx, cloud = self.dx, self.cloud
        geometry = geometry_of(dx, cloud, self.ndim, boundary or self.boundary)
        if geometry.ndim != self.ndim:
            raise ValueError(
                f"The cloud is in {geometry.ndim}-D and the fit in {self.ndim}-D. "
                f"Pass points with {self.ndim} coordinates."
            )
        return geometry

    def layer(self, boundary: str | None = None) -> NonlocalLayer:
        """A calibrated float64 layer with these kernels, but no local terms.

        None keeps the fit's boundary. The layer's `rkhs_penalty` is the norm of the fit: the
        SIDA-RKHS's, or the adapted one.
        """
        solution, boundary = self.solution, self.boundary if boundary is None else boundary
        options = {"boundary": boundary, "quadrature": self.quadrature}
        layer = NonlocalLayer.of(solution.layout, solution.basis, **options)
        directions, deviation, amplitudes = solution.coordinates(self.eigenvalues)
        layer.adopt(solution.coefficients, directions, deviation, amplitudes, solution.metric)
        layer.excited, layer.fitted = self.excited, True
        return layer

    def summary(self) -> str:
        """How far to trust the fit, and what was fitted. It is ASCII, for any terminal."""
        return "KernelFit\n" + printout(summarize(self))

    def plot(self, truth: Any = None) -> Any:
        """A matplotlib figure: the kernel over ρ, the spectrum, the selector's curve and the data.

        `truth` is drawn for comparison: a function of an array of radii for the first term, or a
        dictionary of them by term.
        """
        from torchnlk.report.overview import overview  # matplotlib is slow to load

        return overview(self, truth)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `torchnlk.load` and `torch.load(weights_only=True)` open."""
        storage.write(path, self)

    def __repr__(self) -> str:
        return self.summary()

    def _posed(
        self, name: str, given: Tensor, operator: Operator, material: Any
    ) -> tuple[Operator, Tensor]:
        """The operator with its material, and a user's field as (samples, channels, *points)."""
        whole, channels = inputs.with_all_axes(name, given, operator.geometry), operator.channels
        if channels > 1 and given.ndim == whole.ndim - 1:  # one sample
            whole = whole.transpose(0, 1)
        if whole.shape[1] != channels:
            raise ValueError(
                f"{name} has shape {tuple(given.shape)}. Give it as (samples, {channels}, "
                "*points), as the data was."
            )
        material = self.material_for(material, whole.shape[2:], len(whole))
        coefficients = operator.coefficients.to(whole.device)
        return replace(operator, coefficients=coefficients, material=material), whole

    def _by_slot(self, of: Any, r: Any, term: Any, species: Any, direction: Any) -> Tensor:
        solution, layout, summed = self.solution, self.solution.layout, direction is not None
        values = of(solution.along(direction), solution.basis.radii(r))
        values = values.expand(layout.columns, *values.shape)
        return _squeezed(layout.select(values, term, species, summed))


def load(path: str | os.PathLike[str], *, terms: Any = ()) -> KernelFit:
    """Open a kernel file written by `KernelFit.save`. No code in the file is run.

    A file holds only the name of a term that is a function. Its kernel can be read as it is; to
    apply the operator, pass the functions as `terms`.
    """
    fit = storage.read(path, KernelFit)
    if not terms:
        return fit
    old, functions = fit.solution.layout, {term.key: term for term in resolve(terms)}
    if unknown := [term.name for key, term in functions.items() if key not in old.keys]:
        raise ValueError(f"{path} has the terms {fit.terms}, and not {unknown}. Pass its own.")
    layout = old.with_terms([functions.get(key, key) for key in old.keys])
    return replace(fit, solution=replace(fit.solution, layout=layout))


def _shaped_as(given: Tensor, result: Tensor, channels: int) -> Tensor:
    """Drop from (samples, channels, *points) the axes that a user's field was given without."""
    if given.ndim == result.ndim:
        return result
    if channels > 1 or given.ndim == result.ndim - 2:  # one sample
        return result[0].squeeze(0)
    return result.squeeze(1)


def _squeezed(values: Tensor) -> Tensor:
    return values[0, 0] if values.shape[:2] == (1, 1) else values
