"""`torchnlk demo`: one of the paper's problems, under each regularizer."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Context, Option

from torchnlk._checks import choice
from torchnlk.cli import console, options
from torchnlk.cli.output import FILES, Output
from torchnlk.cli.printing import table

_FOLDER = Path("torchnlk-demo")
_NORMS = {
    "l2": "the coefficients' norm",
    "L2": "the norm of L²(ρ)",
    "rkhs": "the paper's SIDA-RKHS norm",
}

Out = Annotated[
    Path | None,
    Option("--out", "-o", metavar="DIR", help=f"Default: {_FOLDER}, which each run replaces."),
]


def demo(
    context: Context,
    out: Out = None,
    kernel: Annotated[
        str, Option(metavar="NAME", help="sine, gaussian or fractional.")
    ] = "gaussian",
    nsr: Annotated[float, Option(metavar="X", help="The noise, as a multiple of rms(f).")] = 0.1,
    dx: Annotated[float, Option(metavar="X", help="The grid spacing.")] = 0.05,
    seed: Annotated[int, Option(metavar="N", min=0, help="The seed of the noise.")] = 0,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Learn a known kernel from noisy generated data.

    Prints the error of each regularizer, and writes the files of `torchnlk fit`.

    \b
    Examples:
      torchnlk demo
      torchnlk demo --kernel sine --nsr 1 --out results/sine
    """
    if context.invoked_subcommand:
        _refuse_own_options(context)
        return
    output = Output(out or _FOLDER, FILES, force=force or out is None)

    from torchnlk.datasets import synthetic
    from torchnlk.datasets.synthetic import NAMES
    from torchnlk.fitting import KernelAccumulator
    from torchnlk.report.files import write_results

    problem = synthetic(choice("kernel", kernel, NAMES), dx, nsr=nsr, seed=seed)
    samples, points = problem.u.shape
    source = (
        f"Generated from the {kernel} kernel: {samples} samples of {points} points, "
        f"dx = {dx:g}, noise {nsr:g} × rms(f)"
    )
    pairs = KernelAccumulator(dx=dx, horizon=problem.horizon).update(problem.u, problem.f)
    others = {norm: pairs.fit(regularizer=norm, adapt=False) for norm in _NORMS}
    default = replace(pairs.fit(), source=source)
    with output.writing() as scratch:
        summary = write_results(
            scratch, default, label="default", truth=problem.kernel, others=others
        )
    rows = [
        ("Regularizer", "Error", ""),
        *((s["label"], f"{s['error']:.4f}", _NORMS[s["label"]]) for s in summary["others"]),
        ("default", f"{summary['error']:.4f}", "rkhs, adapted to the data"),
    ]
    closing = f"Errors are relative, in L²(ρ). Open {output.folder / 'report.html'}"
    console.conclude(f"{source}\n\n{table(rows)}\n\n{closing}", summary, as_json)


def _refuse_own_options(context: Context) -> None:
    """Options typed before a subcommand would not reach it."""
    for option in context.command.params:
        origin = context.get_parameter_source(option.name or "")
        if origin is not None and origin.name == "COMMANDLINE":
            raise ValueError(
                f"{option.opts[0]} stands before `{context.invoked_subcommand}`, where it has no "
                f"effect. Put the options after `torchnlk demo {context.invoked_subcommand}`."
            )
