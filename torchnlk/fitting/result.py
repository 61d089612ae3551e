"""The result of a fit."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchnlk import _checks
from torchnlk.fitting import storage
from torchnlk.fitting.posterior import Solution
from torchnlk.fitting.residuals import Preview
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.zone import Mode, growing_mode
from torchnlk.nn import NonlocalLayer
from torchnlk.nn.tables import stencil_table
from torchnlk.solver.strength import Curve


@dataclass(frozen=True, eq=False, repr=False)
class KernelFit:
    """A learned kernel with its diagnostics. It comes from `fit_kernel` or `load`.

    With one channel in u and in f, functions of r are shaped like r. Otherwise they are
    (out_channels, in_channels, *r.shape).

    Attributes:
        dx: the data's spacing: a float in 1-D, else one per axis.
        selector: what chose λ; "given" if the caller did, "trained" for an assessed layer.
        strength: λ.
        loss: the loss without the penalty.
        residual: ‖L[u] − f‖ / ‖f‖.
        noise: the estimated standard deviation of the noise in f.
        radii, rho: the distances between grid points within the horizon, and ρ at each: (radii,).
        eigenvalues: the identifiable spectrum Λ, largest first: (rank,).
        curve: the selector's `strength`, `score`, `loss` and `norm`, as NumPy arrays over λ.
        warnings: the doubts raised during the fit.
        source: what a command read the data from, or "".
    """

    dx: float | tuple[float, ...]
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
    source: str
    _solution: Solution
    _preview: Preview | None

    @property
    def horizon(self) -> float:
        """The radius past which the kernel is 0."""
        return self._solution.basis.horizon

    @property
    def num_basis(self) -> int:
        """The number of basis functions."""
        return self._solution.basis.size

    @property
    def ndim(self) -> int:
        """The number of grid axes."""
        return len(self.dx) if isinstance(self.dx, tuple) else 1

    @property
    def rank(self) -> int:
        """The dimension of the space of kernels that the data identifies."""
        return len(self.eigenvalues)

    @property
    def adapted(self) -> bool:
        """Whether the evidence adapted the norm, or it is one of the paper's three."""
        return self._solution.directions is not None

    @property
    def stable(self) -> bool | None:
        """Whether no wave of u_tt = L[u] grows on the data's grid; None if L is not square."""
        outputs, channels, _ = self._solution.coefficients.shape
        return self._growing_mode is None if outputs == channels else None

    def kernel(self, r: Any) -> Tensor:
        """φ(r) in float64; 0 past the horizon."""
        r = self._radii(r)
        return self._shaped(
            self._solution.basis.evaluate(self._solution.coefficients.to(r.device), r)
        )

    def kernel_std(self, r: Any) -> Tensor:
        """The standard deviation of φ(r); the 95% band is ± 1.96 times it."""
        return self._shaped(self._solution.deviation(self._radii(r))[None])

    def identified(self, r: Any) -> Tensor:
        """True where the data determines φ near r, False where φ(r) is the prior's guess."""
        return self._shaped(self._solution.identified(self._radii(r))[None])

    def eigenfunctions(self, r: Any) -> Tensor:
        """ψ_k(r), orthonormal in L²(ρ): (rank, *r.shape), or (rank, in_channels, *r.shape)."""
        values = self._solution.functions(self._solution.eigenvectors, self._radii(r))
        return values[:, 0] if self._channels == 1 else values

    def layer(self, boundary: str | None = None) -> NonlocalLayer:
        """A calibrated float64 layer with this kernel. None keeps the fit's boundary.

        Its `rkhs_penalty` is the norm of the fit: the SIDA-RKHS's, or the adapted one.
        """
        solution, basis = self._solution, self._solution.basis
        with torch.random.fork_rng(devices=[]):  # the initial weights are overwritten below
            layer = NonlocalLayer(
                self._channels,
                len(solution.coefficients),
                horizon=basis.horizon,
                num_basis=basis.size,
                degree=basis.degree,
                ndim=self.ndim,
                boundary=self.boundary if boundary is None else boundary,
                quadrature=self.quadrature,
                basis=basis.kind,
                grading=basis.grading,
                device="cpu",
                dtype=torch.float64,
            )
        directions, deviation, amplitudes = solution.coordinates(self.eigenvalues)
        layer._adopt(solution.coefficients, directions, deviation, amplitudes, solution.metric)
        return layer

    def summary(self) -> str:
        """A few lines on what was fitted and how far to trust it."""
        basis = self._solution.basis
        functions = (
            f"B-splines of degree {basis.degree}"
            if basis.kind == "bspline"
            else f"{basis.kind} functions"
        )
        known = float((self.identified(self.radii) * self.rho).sum(-1).mean())
        dx = ", ".join(f"{step:.4g}" for step in _checks.spacing(self.dx, self.ndim))
        stability = {True: "yes", False: f"no, {self._growing_mode}", None: "does not apply"}
        rows = [
            ("data", f"{self.samples} samples in {self.ndim}-D, dx {dx}, boundary {self.boundary}"),
            ("horizon", f"{self.horizon:.4g}"),
            ("basis", f"{basis.size} {functions}, {self.quadrature} quadrature"),
            ("regularizer", self.regularizer + ", adapted" * self.adapted),
            ("strength", f"{self.strength:.3g} ({self.selector})"),
            ("residual", f"{self.residual:.3g} of f, noise deviation {self.noise:.3g}"),
            ("identified", f"rank {self.rank}, on {known:.0%} of the exploration measure"),
            ("stable", stability[self.stable]),
            *(("warning", message) for message in self.warnings),
        ]
        return "\n".join(["KernelFit", *(f"  {name:<12} {value}" for name, value in rows)])

    def plot(self, truth: Any = None) -> Any:
        """A matplotlib figure: the kernel over ρ, the spectrum, the selector's curve and the data.

        `truth` is an optional function of an array of radii, drawn for comparison.
        """
        from torchnlk.report.figures import overview  # matplotlib loads only when it is needed

        return overview(self, truth)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `torchnlk.load` and `torch.load(weights_only=True)` open."""
        storage.write(path, self)

    def __repr__(self) -> str:
        return self.summary()

    @property
    def _channels(self) -> int:
        return self._solution.coefficients.shape[1]

    @cached_property
    def _growing_mode(self) -> Mode | None:
        coefficients, spacing = self._solution.coefficients, _checks.spacing(self.dx, self.ndim)
        if len(coefficients) != self._channels:
            return None
        table = stencil_table(self._solution.basis, self.quadrature, spacing)
        return growing_mode(torch.tensordot(coefficients, table, 1), spacing)

    def _radii(self, r: Any) -> Tensor:
        return self._solution.basis.radii(r)

    def _shaped(self, values: Tensor) -> Tensor:
        """Values over (outputs or 1, channels, *r.shape), in the documented shape."""
        outputs = len(self._solution.coefficients)
        return (
            values[0, 0]
            if outputs == self._channels == 1
            else values.expand(outputs, *values.shape[1:])
        )


def load(path: str | os.PathLike[str]) -> KernelFit:
    """Open a kernel file written by `KernelFit.save`. No code in the file is run."""
    content = storage.read(path)
    try:
        solution, preview = content.pop("solution"), content.pop("preview")
        basis = Basis.checked(**solution.pop("basis"))
        curve = Curve(**{name: values.numpy() for name, values in content.pop("curve").items()})
        return KernelFit(
            **content,
            curve=curve,
            _solution=Solution(basis, **solution),
            _preview=preview and Preview(**preview),
        )
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            f"{path} is a damaged kernel file ({error}). Fit the data again."
        ) from error
