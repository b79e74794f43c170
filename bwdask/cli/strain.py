"""The command that makes SFTs."""

from pathlib import Path
from typing import Annotated

import typer

import bwdask
from bwdask.cli.options import Cluster, SeveralValues, Workers

Strain = Annotated[
    list[str] | None, typer.Argument(metavar="STRAIN...", help="HDF5 or GWF files, folders, globs or LAL caches.")
]
Out = Annotated[Path, typer.Option(metavar="FOLDER", help="Where the SFTs go: new, empty, or made by this command.")]
Band = Annotated[
    tuple[float, float],
    typer.Option(
        metavar="LOW HIGH",
        help="The Hz that the SFTs hold. A search needs a margin inside them, for Doppler shifts and the running "
        "median: for Sco X-1, 0.2 Hz on each side at 100 Hz, and 1.2 Hz at 1500 Hz.",
    ),
]
Length = Annotated[
    str | None, typer.Option(metavar="S", help="Each SFT's length. Default: what suits Sco X-1 at HIGH.")
]
Segments = Annotated[
    list[str] | None,
    typer.Option(metavar="FILE", help="Use only these times. For each detector its own: repeat it as H1:FILE."),
]
Channel = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="The strain in files that hold several channels. Repeat it, or omit the 'H1:'."),
]
OpenData = Annotated[
    str | None, typer.Option(metavar="RUN", help="Fetch a run, such as O3a, from GWOSC. Only the SFTs are kept.")
]
Detectors = Annotated[
    list[str] | None, typer.Option(metavar="H1 L1", help="Default: all in the files; H1 and L1 for open data.")
]
Time = Annotated[str | None, typer.Option(metavar="T", help='GPS seconds, an ISO date in UTC, or "58574.6 MJD UTC".')]


class SftsCommand(SeveralValues):
    patterns = {"--detectors": r"[A-Za-z]\d,?"}  # noqa: RUF012 (a ClassVar of SeveralValues)


def sfts(
    out: Out,
    band: Band,
    strain: Strain = None,
    tsft: Length = None,
    segments: Segments = None,
    channel: Channel = None,
    open_data: OpenData = None,
    detectors: Detectors = None,
    start: Time = None,
    end: Time = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Make gated SFTs from strain, or resume."""
    detector_names = " ".join(detectors or ()).replace(",", " ").split()
    summary = bwdask.make_sfts(
        strain,
        out,
        band=band,
        tsft=tsft,
        segments=segments,
        channel=channel,
        open_data=open_data,
        detectors=detector_names,
        start=start,
        end=end,
        workers=workers,
        cluster=cluster,
    )
    print(summary)
