"""`torchnlk fit`: from a user's files to a kernel and its report."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from torchnlk.cli import console, options
from torchnlk.cli.output import FILES, Output
from torchnlk.cli.printing import describe
from torchnlk.cli.startup import loading

Horizon = Annotated[
    float | None,
    Option(metavar="R", help="The kernel is 0 past R. Default: the file's, or an estimate."),
]
Terms = Annotated[
    str,
    Option(
        metavar="NAMES",
        help="Any of difference, bond, shear, state, drift, convolution and mean_field, "
        "as in bond,shear.",
    ),
]
Local = Annotated[
    str | None,
    Option(
        "--local",
        "--local-terms",  # torchrun takes --local for one of its own flags
        metavar="NAMES",
        help="Local terms, as in 'u,u^2': any of 1, u, u^2, u^3, u*u_x, u_t.",
    ),
]
Harmonics = Annotated[
    int, Option(metavar="N", help="The highest order of the kernel's dependence on direction.")
]
Method = Annotated[
    str | None,
    Option(
        metavar="KIND",
        help="For u and f: pairs, or solutions if u is known only at some points. "
        "For frames: weak or rollout. Default: the data decides.",
    ),
]
NoiseU = Annotated[
    float | None,
    Option(metavar="X", help="The deviation of the noise in u; 0 if exact. Default: an estimate."),
]
Order = Annotated[
    int | None, Option(metavar="N", help="1 for u_t, 2 for u_tt. Default: the data decides.")
]
Validation = Annotated[
    list[Path] | None, Option(metavar="FILE", help="Data to score on, read like DATA. Repeatable.")
]
Boundary = Annotated[
    str | None,
    Option(
        metavar="KIND",
        help="valid (assume nothing off the grid), zeros (u is 0 there), free or periodic. "
        "Default: periodic if the file shows it, else valid.",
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
    terms: Terms = "difference",
    local: Local = None,
    noise_u: NoiseU = None,
    order: Order = None,
    validation: Validation = None,
    dx: options.Dx = None,
    boundary: Boundary = None,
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
    harmonics: Harmonics = 0,
    method: Method = None,
    material: options.Material = None,
    mask: options.Mask = None,
) -> None:
    """Learn a kernel from files.

    DATA holds pairs u and f = L[u], loads with u at a few points, or frames of u_t or
    u_tt = L[u] + g, on a grid or at points. DIR gets kernel.pt, kernel.csv, summary.json and
    report.html. Under torchrun, the processes share the samples; spell --local as --local-terms.

    \b
    Examples:
      torchnlk fit data.mat --horizon 3.2 --out results/mine
      torchnlk fit atoms.npz --horizon 10 --terms bond,shear --out results/crystal
      torchnlk fit plate.vtu --horizon 0.08 --terms state --harmonics 4 --out results/plate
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
        boundary=boundary,
        material=material,
        mask=mask,
    )
    with loading():
        from torchnlk.cli.data import fit_files, process_group, score
        from torchnlk.io import open_data

    with process_group() as first, console.plain_warnings() as doubts:
        stream = open_data(data, **reading)
        others = open_data(validation, borrowed=True, **reading) if validation else None
        source = stream.description + (f"\n  averaged twice over {average:g}" if average else "")
        if first and not as_json:
            console.say(f"Read {source}\n")
        origin = "given" if horizon is not None else "file" if stream.horizon else "estimated"

        result = fit_files(
            stream,
            horizon,
            quadrature,
            boundary=boundary,
            method=method,
            terms=terms,
            harmonics=harmonics,
            local=local,
            noise_u=noise_u,
            order=order,
            average=average,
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
        extra: dict[str, Any] = {"horizon_source": origin}
        if others is not None:
            extra["validation"] = score(result, others)
    result = replace(result, source=source, warnings=tuple(doubts))

    from torchnlk.report.files import write_results

    with output.writing() as scratch:
        summary = write_results(scratch, result, extra=extra)
    estimated = "The horizon was estimated from the data.\n" * (origin == "estimated")
    wrote = f"Wrote {', '.join(FILES)} to {output}"
    verdict = describe(result, summary["validation"])
    console.conclude(f"{verdict}\n\n{estimated}{wrote}", summary, as_json)
