"""The command that writes a first search file."""

from pathlib import Path
from typing import Annotated

import typer

import bwdask


def init(
    folder: Annotated[Path, typer.Argument(help="A folder of SFT files.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path("search.toml"),
    like: Annotated[Path | None, typer.Option(help="A search file to take the target and orbit from.")] = None,
) -> None:
    """Write a commented search file for a folder of SFTs."""
    from bwdask.cli.starter import starter_text
    from bwdask.formats.output import write_new_file

    write_new_file(output, starter_text(folder, output, bwdask.Search.from_file(like) if like else None))
    print(f"Wrote {output}. {'Check it' if like else 'Replace each FILL IN'}, then run: bwdask plan {output}")
