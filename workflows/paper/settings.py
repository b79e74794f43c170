"""What the parts of the reproduction share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from distributed import Client
from matplotlib.figure import Figure

from bwdask.report.forecast_plots import save_figure


@dataclass(frozen=True)
class Settings:
    """`quick` shrinks every part to seconds. Finished searches and studies in `folder` are reused."""

    folder: Path
    quick: bool
    client: Client

    def plot(self, name: str, figure: Figure) -> None:
        save_figure(figure, self.folder / f"{name}.png")

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
        text = "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:], ""])
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
