"""Arguments that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Any, ClassVar

import typer
from typer.core import TyperCommand

SearchFile = Annotated[Path, typer.Argument(metavar="SEARCH.toml", help="The search file.")]
SearchOrCampaign = Annotated[
    Path, typer.Argument(metavar="SEARCH.toml", help="The search file, or a campaign: a folder of them.")
]
Store = Annotated[Path, typer.Argument(metavar="OUT.zarr", help="The store of a search or a campaign.")]
Workers = Annotated[int | None, typer.Option(help="Local processes (default: one a core), or batch jobs (default: 1).")]
_CLUSTER_HELP = "Run on the cluster that this file describes. FILE.yaml:slurm chooses one of several."
Cluster = Annotated[Path | None, typer.Option(metavar="FILE.yaml", help=_CLUSTER_HELP)]
Seed = Annotated[int, typer.Option(help="Chooses the random injections.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE.png", help="Also draw a plot.")]
MovedSfts = Annotated[
    list[str] | None, typer.Option(metavar="PATH", help="Where the search's SFTs are, if they have moved.")
]


class SeveralValues(TyperCommand):
    """Lets options take several values, which typer cannot, by repeating the option before each further value.

    `patterns` has what each such option's values look like.
    """

    patterns: ClassVar[dict[str, str]]

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            option = words[-2] if len(words) >= 2 else ""
            if option in self.patterns and re.fullmatch(self.patterns[option], word):
                words.append(option)
            words.append(word)
        return super().parse_args(ctx, words)
