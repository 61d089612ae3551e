"""The main entry point: from arrays to a fitted kernel."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from torchnlk import _checks
from torchnlk.fitting import inputs
from torchnlk.fitting.accumulator import KernelAccumulator
from torchnlk.fitting.horizon import estimate_horizon
from torchnlk.fitting.options import Options
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.grid import BOUNDARIES
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE


def fit_kernel(
    u: Any,
    f: Any,
    *,
    dx: float | Sequence[float],
    horizon: float | None = None,
    ndim: int | None = None,
    boundary: str = "valid",
    quadrature: str = DEFAULT_QUADRATURE,
    basis: str = "bspline",
    num_basis: int | None = None,
    degree: int = 2,
    regularizer: str = "rkhs",
    selector: str = "evidence",
    strength: float | None = None,
    adapt: bool = True,
    stable: bool = False,
    wave_speed: float | None = None,
    mask: Any = None,
) -> KernelFit:
    """Find the φ that minimizes mean over samples of Σ_x (L[u] − f)² · cell volume + λ ‖φ‖².

    Args:
        u: array or tensor, (*grid), (samples, *grid) or (samples, channels, *grid).
        f: likewise, with any number of channels. With "valid" it may be cropped as a layer's is.
        dx: the grid spacing: one number, or one per axis.
        horizon: the radius past which φ is 0. None estimates it.
        ndim: the number of grid axes; required if u has more than two axes.
        boundary, quadrature, basis, degree: as for `NonlocalLayer`.
        num_basis: the number of basis functions. None chooses it.
        regularizer: the norm: "rkhs" (SIDA-RKHS), "L2" (L²(ρ)) or "l2" (of the coefficients).
        selector: how λ is chosen: "evidence", "gcv" or "lcurve".
        strength: λ. None lets the selector choose.
        adapt: let the evidence add smooth kernels to the SIDA-RKHS's. It applies only while basis,
            num_basis, regularizer, selector and strength keep their defaults.
        stable: require that no wave of u_tt = L[u] grows.
        wave_speed: require this speed of long waves.
        mask: booleans that broadcast to f, True where it is observed. Elsewhere f may be NaN.
    """
    return fit_stream(
        [(u, f, mask)],
        dx=dx,
        horizon=horizon,
        ndim=inputs.infer_ndim(u, ndim),
        boundary=boundary,
        quadrature=quadrature,
        basis=basis,
        num_basis=num_basis,
        degree=degree,
        regularizer=regularizer,
        selector=selector,
        strength=strength,
        adapt=adapt,
        stable=stable,
        wave_speed=wave_speed,
    )


def fit_stream(
    triples: Iterable[tuple[Any, Any, Any]],
    *,
    dx: float | Sequence[float],
    horizon: float | None,
    ndim: int,
    boundary: str = "valid",
    quadrature: str = DEFAULT_QUADRATURE,
    **options: Any,
) -> KernelFit:
    """`fit_kernel` for batches (u, f, mask). Without a horizon they are read several times."""
    Options(**options)  # a mistake in them should not wait for the pass over the data
    spacing = _checks.spacing(dx, _checks.integer("ndim", ndim, 1, 3))
    boundary = _checks.choice("boundary", boundary, BOUNDARIES)

    def stream(rim: tuple[int, ...]) -> Iterator[inputs.Batch]:
        for u, f, mask in triples:
            # f must cover the grid: a cropped one implies a horizon.
            yield from (
                batch.cropped(rim) for batch in inputs.batches(u, f, mask, ndim, (0,) * ndim)
            )

    if horizon is None:
        grids = [inputs.grid_of(u, ndim) for u, _, _ in triples]
        horizon = estimate_horizon(
            stream, tuple(map(min, zip(*grids, strict=True))), spacing, boundary
        )
    accumulator = KernelAccumulator(
        dx=spacing, horizon=horizon, ndim=ndim, boundary=boundary, quadrature=quadrature
    )
    for triple in triples:
        accumulator.update(*triple)
    return accumulator.fit(**options)
