"""`torchnlk demo`: one of the paper's problems, under each regularizer, and noise in u."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from torchnlk._checks import choice, positive
from torchnlk._errors import KernelWarning
from torchnlk._text import printable
from torchnlk.cli import console, options
from torchnlk.cli.output import FILES, Output
from torchnlk.cli.printing import table
from torchnlk.cli.startup import loading

_FOLDER = Path("torchnlk-demo")
_NOISY_PAGE = "noise-in-u.html"
_NOISE_IN_F = 0.02  # of the problem with noise in u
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
    nsr_u: Annotated[
        float, Option(metavar="X", help="The second problem's noise, as a multiple of rms(u).")
    ] = 0.05,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Learn a known kernel from noisy generated data.

    Prints the error of each regularizer, and writes the files of `torchnlk fit`. A second problem
    has noise in u, and is fitted with and without the correction for it.

    \b
    Examples:
      torchnlk demo
      torchnlk demo --kernel sine --nsr 1 --out results/sine
    """
    if context.invoked_subcommand:
        _refuse_own_options(context)
        return
    nsr_u = positive("--nsr-u", nsr_u, or_zero=True)
    pages = [_NOISY_PAGE] * bool(nsr_u)
    output = Output(out or _FOLDER, [*FILES, *pages], force=force or out is None)

    with loading():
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
        noisy = _with_noise_in_u(nsr_u, seed, scratch / _NOISY_PAGE) if nsr_u else None
        extra = {"noisy_u": noisy}
        summary = write_results(
            scratch, default, label="default", truth=problem.kernel, others=others, extra=extra
        )
    rows = [
        ("Regularizer", "Error", ""),
        *((s["label"], f"{s['error']:.4f}", _NORMS[s["label"]]) for s in summary["others"]),
        ("default", f"{summary['error']:.4f}", "rkhs, adapted to the data"),
    ]
    parts = [source, table(rows)]
    if noisy:
        rows = [
            ("Fit", "Error", ""),
            ("plain", f"{noisy['plain']['error']:.4f}", "takes u as exact: --noise-u 0"),
            ("corrected", f"{noisy['corrected']['error']:.4f}", "the default: finds the noise"),
        ]
        parts += [noisy["corrected"]["source"], table(rows)]
    links = " and ".join(printable(output.folder / name) for name in ("report.html", *pages))
    parts.append(f"Errors are relative, in L²(ρ). Open {links}")
    console.conclude("\n\n".join(parts), summary, as_json)


def _with_noise_in_u(level: float, seed: int, page: Path) -> dict[str, dict[str, Any]]:
    """Fit one data set with and without the correction, write their page, and summarize both."""
    from torchnlk.datasets.smooth_fields import smooth_fields
    from torchnlk.fitting import fit_kernel
    from torchnlk.fitting.summary import compare
    from torchnlk.report.page import render

    problem = smooth_fields(nsr=_NOISE_IN_F, nsr_u=level, seed=seed)
    source = (
        f"With noise in u: {len(problem.u)} smooth random fields under a bell-shaped kernel, "
        f"noise {level:g} × rms(u) and {_NOISE_IN_F:g} × rms(f)"
    )
    fit = partial(fit_kernel, problem.u, problem.f, dx=problem.dx, horizon=problem.horizon)
    corrected = replace(fit(), source=source)
    with warnings.catch_warnings(action="ignore", category=KernelWarning):  # its page has them
        fits = {"corrected": corrected, "plain": replace(fit(noise_u=0), source=source)}
    summaries = compare(fits, problem.kernel)
    page.write_text(render(fits, summaries, problem.kernel), encoding="utf-8")
    return dict(zip(fits, summaries, strict=True))


def _refuse_own_options(context: Context) -> None:
    """Options typed before a subcommand would not reach it."""
    for option in context.command.params:
        origin = context.get_parameter_source(option.name or "")
        if origin is not None and origin.name == "COMMANDLINE":
            raise ValueError(
                f"{option.opts[0]} stands before `{context.invoked_subcommand}`, where it has no "
                f"effect. Put the options after `torchnlk demo {context.invoked_subcommand}`."
            )
