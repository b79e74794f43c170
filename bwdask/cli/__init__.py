"""The `bwdask` command. Each command imports what it needs when it runs, so that --help is quick."""

import io
import os
import sys
import warnings
from typing import Annotated

import typer

import bwdask
from bwdask.cli import planning, results, searching, starting, strain
from bwdask.errors import InputError, RunError

# The exit status into which typer turns Ctrl-C.
_INTERRUPTED = 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command(cls=strain.SftsCommand)(strain.sfts)
app.command(cls=starting.InitCommand)(starting.init)
_BEFORE_A_SEARCH = (planning.plan, planning.calibrate, planning.optimise, planning.mismatch)
_DURING = (searching.run, searching.status, searching.top)
_AFTER = (results.statistics, results.candidates, results.followup, results.confirm, results.estimate, results.limits)
for command in (*_BEFORE_A_SEARCH, *_DURING, *_AFTER, results.report, results.export):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"bwdask {bwdask.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    """Search for continuous gravitational waves from neutron stars in known binaries."""


def main() -> None:
    """Run the command. Exit with 0 when done, 2 for bad input, and 1 for anything else."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # With PYTHONWARNINGS=error, a library's notice of a deprecation would end the run.
    if any(option.startswith("e") for option in sys.warnoptions):
        warnings.simplefilter("default")
    # No command shows a figure on the screen, and matplotlib would not load with a backend that it does not know.
    os.environ.pop("MPLBACKEND", None)
    try:
        app(prog_name="bwdask")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as stop:
        if stop.code != _INTERRUPTED:
            raise
        print("Stopped. Whatever was stored is kept: the same command resumes.", file=sys.stderr)
        sys.exit(1)
