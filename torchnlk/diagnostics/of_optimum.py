"""What speaks against a fit through a model, where the residual is one of measured values."""

from collections.abc import Iterator

from torchnlk.diagnostics.record import Finding
from torchnlk.diagnostics.verdict.wording import counted, listed, percent
from torchnlk.solver.optimum import Optimum

CHECKED = ("converged", "unexplained", "pattern", "undetermined")

_PATTERN = 0.15  # correlation: the smooth part of the residual then has this share of its square
_NEGLIGIBLE = 0.005  # a relative residual that a basis or a time step may leave in exact data
_WORSE = 2.0  # held-out residual over residual: the fit then owes more to its data than to a law


def findings(optimum: Optimum, held_out: float | None = None) -> Iterator[Finding]:
    """The doubts, most serious first."""
    residual = optimum.residual.relative
    if not optimum.converged:
        message = (
            f"The fit has not converged after {counted(optimum.steps, 'step')}, at a residual of "
            f"{percent(residual)}, so neither the kernel nor its band can be trusted. Start from a "
            "better guess, such as a fit to the first part of each run, or check that the model "
            "suits the data."
        )
        yield Finding("converged", message)
    if not optimum.explained:
        message = (
            "No kernel explains the data better than it would explain noise. Check that the "
            "measurements and the inputs belong together, then the terms and the horizon."
        )
        yield Finding("unexplained", message)
    elif optimum.correlation > _PATTERN and residual > _NEGLIGIBLE:
        message = (
            f"The residual, {percent(residual)} of the data, is not white noise: neighbouring "
            f"values have a correlation of {optimum.correlation:.2f}. Unless the noise itself is "
            "smooth, the model lacks something, and the kernel may be off by more than its band. "
            "Try a longer horizon, other terms or another boundary."
        )
        yield Finding("pattern", message)
    if held_out is not None and held_out > max(_WORSE * residual, residual + 4 * _NEGLIGIBLE):
        message = (
            f"The fit does not carry over: its residual is {percent(residual)}, but "
            f"{percent(held_out)} on data that was held out. Either each sample holds other "
            "wavelengths, or the kernel differs between them. Add data like what you will predict."
        )
        yield Finding("held_out", message)
    names = list(optimum.spaces)
    if unsized := [repr(names[index]) for index in optimum.linear.unsized]:
        message = (
            f"Another parameter can make up for the size of the kernel in {listed(unsized)}, so "
            "the data determines only their product. That parameter has kept the size it started "
            "with, and the band takes this as known. Normalize or freeze it."
        )
        yield Finding("undetermined", message)
    numbers = optimum.misfit.unknowns.numbers
    if loose := [repr(name) for name in numbers if optimum.std(name).isinf().any()]:
        message = (
            f"The data does not determine every entry of {listed(loose)}: other values predict "
            "the same. Freeze those that you know, or add data that tells them apart."
        )
        yield Finding("undetermined", message)
