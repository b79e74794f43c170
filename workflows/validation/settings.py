"""What the studies share: their options, and where their tables and plots go."""

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from distributed import Client
from matplotlib.figure import Figure

from bwdask.cluster.launch import Resources
from bwdask.report.figures import save_figure


@dataclass(frozen=True)
class Settings:
    """`quick` shrinks every part to seconds. Finished searches and studies in `folder` are reused.

    `segments` are segment lists of H1 and L1, for the parts that can use a real duty cycle.
    """

    folder: Path
    quick: bool
    client: Client
    segments: Sequence[Path] = ()

    def plot(self, name: str, figure: Figure) -> None:
        save_figure(figure, self.folder / f"{name}.png")

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
        text = "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:], ""])
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)


def run_parts(name: str, parts: Mapping[str, Callable[[Settings], object]]) -> None:
    """The command line of a study that has several parts."""
    parser = argparse.ArgumentParser(prog=f"python -m workflows.validation.{name}")
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="a small version of each part")
    parser.add_argument("--output", type=Path, help=f"default: output/{name}, or output/{name}-quick")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--segments", type=Path, nargs=2, default=(), metavar=("H1", "L1"), help="a real duty cycle")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}: choose from {', '.join(parts)}")
    folder = arguments.output or Path("output", f"{name}-quick" if arguments.quick else name)
    folder.mkdir(parents=True, exist_ok=True)
    with Resources(workers=arguments.workers).connect(folder) as connection:
        for part in arguments.parts:
            parts[part](Settings(folder, arguments.quick, connection.client, arguments.segments))
