"""The list of commands, and the one place where a failure becomes a message."""

from collections.abc import Sequence
from typing import Annotated

import typer

from torchnlk import __version__
from torchnlk.cli import console, demo, demo_plate, demo_wave, fit, report, simulate, solve, train

# Without rich, brackets in a user's text are never taken for markup.
app = typer.Typer(
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    add_completion=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
demo_app = typer.Typer()
demo_app.callback(invoke_without_command=True)(demo.demo)
demo_app.command("wave")(demo_wave.wave)
demo_app.command("plate")(demo_plate.plate)
app.add_typer(demo_app, name="demo")
app.command()(fit.fit)
app.command()(train.train)
app.command()(simulate.simulate)
app.command()(solve.solve)
app.command()(report.report)


def _show_version(wanted: bool) -> None:
    if wanted:
        console.say(f"torchnlk {__version__}")
        raise typer.Exit


@app.callback()
def _torchnlk(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Learn the kernel of a nonlocal operator from data, and use it.

    \b
    Example:
      torchnlk demo
      torchnlk fit data.mat --horizon 3.2 --out results/mine
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 1 for wrong input, 2 for wrong usage."""
    console.spell_out_unencodable()
    try:
        with console.plain_warnings():
            app(arguments, prog_name="torchnlk")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except Exception as error:
        message = _explain(error)
        if message is None:
            raise
        console.note("Error: " + message.replace("\n", " "))  # a name in it must not forge a line
        return 1
    return 0


def _explain(error: Exception) -> str | None:
    """What to tell the user; None for a fault of ours, whose traceback is worth having."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return str(error)
    # torch reports a failed allocation as a RuntimeError.
    if isinstance(error, MemoryError) or "allocate memory" in str(error):
        return "Out of memory. Use a smaller horizon or basis, or HDF5 files, which are streamed."
    return None
