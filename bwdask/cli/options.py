"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

SearchFile = Annotated[Path, typer.Argument(metavar="SEARCH.toml", help="The search file.")]
Store = Annotated[Path, typer.Argument(metavar="OUT.zarr", help="The search's store.")]
Workers = Annotated[int | None, typer.Option(help="Local processes (default: one a core), or batch jobs (default: 1).")]
_CLUSTER_HELP = "Run on the cluster that this file describes. FILE.yaml:slurm chooses one of several."
Cluster = Annotated[Path | None, typer.Option(metavar="FILE.yaml", help=_CLUSTER_HELP)]
Seed = Annotated[int, typer.Option(help="Chooses the random injections.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE.png", help="Also draw a plot.")]
