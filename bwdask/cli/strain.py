"""The command that makes SFTs."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import bwdask
from bwdask.cli.options import Cluster, Workers


class SftsCommand(TyperCommand):
    """Lets --detectors take several names, which typer cannot."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        for word in args:
            continues = spread[-2:-1] == ["--detectors"] and re.fullmatch(r"[A-Za-z]\d,?", word)
            spread += ["--detectors", word] if continues else [word]
        return super().parse_args(ctx, spread)


def sfts(
    out: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Where the SFTs go: new, empty, or made by this command.")
    ],
    band: Annotated[
        tuple[float, float],
        typer.Option(
            metavar="LOW HIGH",
            help="The Hz that the SFTs hold. A search needs a margin inside them, for Doppler shifts and the running "
            "median: for Sco X-1, 0.2 Hz on each side at 100 Hz, and 1.2 Hz at 1500 Hz.",
        ),
    ],
    strain: Annotated[
        list[str] | None, typer.Argument(metavar="STRAIN...", help="HDF5 or GWF files, folders, globs or LAL caches.")
    ] = None,
    tsft: Annotated[
        str | None, typer.Option(metavar="S", help="Each SFT's length. Default: what suits Sco X-1 at HIGH.")
    ] = None,
    segments: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Use only these times. For each detector its own: repeat it as H1:FILE."),
    ] = None,
    channel: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The strain in frames that are not GWOSC's. Repeat it, or omit the 'H1:'."),
    ] = None,
    open_data: Annotated[
        str | None, typer.Option(metavar="RUN", help="Fetch a run, such as O3a, from GWOSC. Only the SFTs are kept.")
    ] = None,
    detectors: Annotated[
        list[str] | None, typer.Option(metavar="H1 L1", help="Default: all in the files; H1 and L1 for open data.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="T", help='GPS seconds, an ISO date in UTC, or "58574.6 MJD UTC".')
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="T", help='GPS seconds, an ISO date in UTC, or "58574.6 MJD UTC".')
    ] = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Make gated SFTs from strain, or resume."""
    names = " ".join(detectors or ()).replace(",", " ").split()
    print(
        bwdask.make_sfts(
            strain,
            out,
            band=band,
            tsft=tsft,
            segments=segments,
            channel=channel,
            open_data=open_data,
            detectors=names,
            start=start,
            end=end,
            workers=workers,
            cluster=cluster,
        )
    )
