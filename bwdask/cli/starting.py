"""The command that writes a first search file."""

from pathlib import Path
from typing import Annotated

import typer

import bwdask
from bwdask.errors import InputError


def init(
    folder: Annotated[str, typer.Argument(metavar="FOLDER", help="A folder of SFT files; or a glob, list or cache.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path("search.toml"),
    like: Annotated[Path | None, typer.Option(help="A search file to take the target and orbit from.")] = None,
    par: Annotated[Path | None, typer.Option(help="A TEMPO par file to take the target, band and orbit from.")] = None,
) -> None:
    """Write a commented search file for a folder of SFTs."""
    from bwdask.cli.starter import make_starter
    from bwdask.console import say, warn
    from bwdask.formats.output import write_new_file

    if like and par:
        raise InputError("Found both --like and --par, but each gives the target and orbit. Choose one.")
    other_search = bwdask.Search.from_file(like) if like else None
    starter = make_starter(folder, output, other_search, par)
    write_new_file(output, starter.text)
    for note in starter.notes:
        say(f"Note: {note}")
    for warning in starter.warnings:
        warn(warning)
    next_step = "Check it" if like or par else "Replace each FILL IN"
    print(f"Wrote {output}. {next_step}, then run: bwdask plan {output}")
