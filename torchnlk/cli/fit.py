"""`torchnlk fit`: from a user's files to a kernel and its report."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from torchnlk.cli import console, options
from torchnlk.cli.output import FILES, Output
from torchnlk.cli.printing import describe

if TYPE_CHECKING:
    from torchnlk.fitting import KernelFit
    from torchnlk.io.data import DataStream

Horizon = Annotated[
    float | None,
    Option(metavar="R", help="The kernel is 0 past R. Default: the file's, or an estimate."),
]
Boundary = Annotated[
    str,
    Option(
        metavar="KIND",
        help="valid (assume nothing off the grid), zeros (u is 0 there), free or periodic.",
    ),
]
Quadrature = Annotated[
    str | None, Option(metavar="RULE", help="riemann (default), or interpolated: fourth order.")
]
Basis = Annotated[str, Option(metavar="KIND", help="bspline, bernstein or cosine.")]
NumBasis = Annotated[
    int | None, Option(metavar="N", help="The number of basis functions. Default: chosen.")
]
Degree = Annotated[int, Option(metavar="N", help="The degree of the B-splines, 0 to 3.")]
Regularizer = Annotated[str, Option(metavar="NORM", help="rkhs, L2 or l2.")]
Selector = Annotated[str, Option(metavar="RULE", help="Chooses λ: evidence, gcv or lcurve.")]
Strength = Annotated[float | None, Option(metavar="X", help="λ. Default: the selector's choice.")]
NoAdapt = Annotated[bool, Option("--no-adapt", help="Keep the paper's SIDA-RKHS norm as it is.")]
Stable = Annotated[bool, Option("--stable", help="Require that no wave mode grows.")]
WaveSpeed = Annotated[float | None, Option(metavar="C", help="Require this speed of long waves.")]


def fit(
    data: options.Data,
    out: options.Out,
    horizon: Horizon = None,
    dx: options.Dx = None,
    boundary: Boundary = "valid",
    quadrature: Quadrature = None,
    basis: Basis = "bspline",
    num_basis: NumBasis = None,
    degree: Degree = 2,
    regularizer: Regularizer = "rkhs",
    selector: Selector = "evidence",
    strength: Strength = None,
    no_adapt: NoAdapt = False,
    stable: Stable = False,
    wave_speed: WaveSpeed = None,
    average: options.Average = None,
    dt: options.Dt = None,
    ndim: options.Ndim = None,
    names: options.Names = None,
    axes: options.Axes = None,
    columns: options.Columns = None,
    decimal: options.Decimal = None,
    mask_missing: options.MaskMissing = False,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Learn a kernel from files, in closed form.

    DATA holds pairs u and f = L[u], or trajectories of u_tt = L[u] + g. DIR gets kernel.pt,
    kernel.csv, summary.json and report.html.

    \b
    Examples:
      torchnlk fit data.mat --horizon 3.2 --out results/mine
      torchnlk fit run1.h5 run2.h5 --horizon 1.2 --average 0.4 --stable --out results/bar
    """
    output = Output(out, FILES, force=force)
    reading = options.reading(
        dx=dx,
        dt=dt,
        ndim=ndim,
        names=names,
        axes=axes,
        columns=columns,
        decimal=decimal,
        mask_missing=mask_missing,
    )
    from torchnlk.io import open_data

    with console.plain_warnings() as doubts:
        stream = open_data(data, average=average, **reading)
        source = stream.description + (f"\n  averaged twice over {average:g}" if average else "")
        if not as_json:
            console.say(f"Read {source}\n")
        origin = "given" if horizon is not None else "file" if stream.horizon else "estimated"

        result = closed_form(
            stream,
            horizon,
            quadrature,
            boundary=boundary,
            basis=basis,
            num_basis=num_basis,
            degree=degree,
            regularizer=regularizer,
            selector=selector,
            strength=strength,
            adapt=not no_adapt,
            stable=stable,
            wave_speed=wave_speed,
        )
    result = replace(result, source=source, warnings=tuple(doubts))

    from torchnlk.report.files import write_results

    with output.writing() as scratch:
        summary = write_results(scratch, result, extra={"horizon_source": origin})
    estimated = "The horizon was estimated from the data.\n" * (origin == "estimated")
    wrote = f"Wrote {', '.join(FILES)} to {output.folder}"
    console.conclude(f"{describe(result)}\n\n{estimated}{wrote}", summary, as_json)


def closed_form(
    stream: "DataStream", horizon: float | None, quadrature: str | None, **settings: Any
) -> "KernelFit":
    """Fit the files' pairs. A flag that was left out takes the files' value, or the default."""
    from torchnlk.fitting.inputs import PairBatches, geometry_of
    from torchnlk.fitting.pairs import fit_batches
    from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE

    geometry = geometry_of(stream.dx, None, stream.ndim, settings.pop("boundary"))
    return fit_batches(
        PairBatches(stream, geometry),
        horizon=stream.horizon if horizon is None else horizon,
        quadrature=DEFAULT_QUADRATURE if quadrature is None else quadrature,
        **settings,
    )
