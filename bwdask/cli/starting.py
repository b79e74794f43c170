"""The command that writes a first search file, or a first campaign."""

import re
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import bwdask
from bwdask.cli.options import SeveralValues
from bwdask.errors import InputError, naming

if TYPE_CHECKING:
    from bwdask.cli.starter_source import Starter

_DEFAULT_FILE = Path("search.toml")
_DEFAULT_FOLDER = Path("campaign")
# A bound that catches a frequency given in place of a multiple.
_HIGHEST_HARMONIC = 10


class InitCommand(SeveralValues):
    patterns = {"--par": r"[^-].*", "--harmonics": r"[\d./,]+"}  # noqa: RUF012 (a ClassVar of SeveralValues)

    def parse_args(self, ctx: typer.Context, args: list[str]) -> list[str]:  # type: ignore[override]
        # In `init --par FILE SFTS`, the last word is not a second par file.
        if _has_no_folder(args):
            return super(SeveralValues, self).parse_args(ctx, args)
        return super().parse_args(ctx, args)


def _has_no_folder(args: list[str]) -> bool:
    """Whether no word would be left for the SFTs, if --par took all those that follow it."""
    option = ""
    for previous, word in zip(["", *args], args, strict=False):
        if word.startswith("-"):
            option = word
        elif not (previous.startswith("-") and "=" not in previous):
            pattern = InitCommand.patterns.get(option)
            if not (pattern and re.fullmatch(pattern, word)):
                return False
    return True


def _read_harmonics(words: list[str]) -> list[Fraction]:
    harmonics = []
    for word in " ".join(words).replace(",", " ").split():
        try:
            harmonic = Fraction(word)
        except (ValueError, ZeroDivisionError):
            harmonic = Fraction(0)
        if not 0 < harmonic <= _HIGHEST_HARMONIC:
            raise InputError(
                f"Found the harmonic {word!r}, but a multiple of the spin, such as 1, 4/3 or 2, is wanted."
            )
        harmonics.append(harmonic)
    return list(dict.fromkeys(harmonics))


def _write(path: Path, starter: "Starter", prefix: str = "") -> None:
    from bwdask.console import say, warn
    from bwdask.formats.output import write_new_file

    write_new_file(path, starter.text)
    for note in starter.notes:
        say(f"Note: {prefix}{note}")
    for warning in starter.warnings:
        warn(f"{prefix}{warning}")


def _write_campaign(sfts: str, folder: Path, pars: list[Path], harmonics: list[Fraction]) -> None:
    """Write a search for each par file and harmonic. Nothing is written unless all of them can be."""
    from bwdask.cli.starter import make_starter
    from bwdask.formats.output import make_folder

    starters: dict[Path, Starter] = {}
    for par in pars:
        for harmonic in harmonics:
            path = folder / f"{par.stem.lstrip('.')}_{str(harmonic).replace('/', '-')}f.toml"
            if path in starters or path.exists():
                raise InputError(f"{path} would be written over. Rename {par}, or choose another folder.")
            with naming(f"{par} at {harmonic} times the spin"):
                starters[path] = make_starter(sfts, path, par=par, harmonic=harmonic)
    make_folder(folder)
    for path, starter in starters.items():
        _write(path, starter, f"{path.name}: ")
    print(f"Wrote {len(starters)} search file(s) in {folder}. Check them, then run: bwdask plan {folder}")


def init(
    folder: Annotated[str, typer.Argument(metavar="FOLDER", help="A folder of SFT files; or a glob, list or cache.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The file to write, or a campaign's folder. Default: search.toml."),
    ] = None,
    like: Annotated[Path | None, typer.Option(help="A search file to take the target and orbit from.")] = None,
    par: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE...", help="TEMPO par files to take the target, band and orbit from."),
    ] = None,
    harmonics: Annotated[
        list[str] | None, typer.Option(metavar="1 4/3 2", help="Write a campaign at these multiples of the spin.")
    ] = None,
) -> None:
    """Write a commented search file for a folder of SFTs, or a campaign for several pulsars or harmonics."""
    from bwdask.cli.starter import make_starter
    from bwdask.formats.paths import expanded
    from bwdask.formats.text import read_text
    from bwdask.search.comments import with_comments

    if like and par:
        raise InputError("Found both --like and --par, but each gives the target and orbit. Choose one.")
    if harmonics and not par:
        raise InputError("Found --harmonics, but no spin to multiply. Add --par FILE.")
    if par and (harmonics or len(par) > 1):
        _write_campaign(folder, Path(expanded(output or _DEFAULT_FOLDER)), par, _read_harmonics(harmonics or ["2"]))
        return

    output = output or _DEFAULT_FILE
    starter = make_starter(folder, output, bwdask.Search.from_file(like) if like else None, par[0] if par else None)
    if like:
        starter.text = with_comments(starter.text, read_text(expanded(like), exact=True), like.name)
    _write(output, starter)
    next_step = "Check it" if like or par else "Replace each FILL IN"
    print(f"Wrote {output}. {next_step}, then run: bwdask plan {output}")
