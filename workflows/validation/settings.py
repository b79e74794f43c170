"""What the studies share: their options, their workers, and where their tables and plots go."""

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from distributed import Client
from matplotlib.figure import Figure

from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Connection, Resources
from bwdask.cluster.pool import pool_on
from bwdask.job import Job
from bwdask.report.figures import save_figure


@dataclass(frozen=True)
class Settings:
    """The options of a study, which each of its parts is given."""

    folder: Path  # for the results; finished searches that are found in it are reused
    quick: bool  # shrinks every part to seconds
    client: Client
    segments: Sequence[Path] = ()  # segment lists of H1 and L1, for the parts that can use a real duty cycle

    def compute(self, function: Callable, job: Job, cases: Sequence[tuple]) -> list:
        """Call `function(job, *case)` on the workers for each case, and return the results in the cases' order."""
        groups = [[Task(number, function, case)] for number, case in enumerate(cases)]
        with pool_on(Connection(self.client), job) as pool:
            results = dict(pool.map(groups))
        return [results[number] for number in range(len(cases))]

    def plot(self, name: str, figure: Figure) -> None:
        """Save a figure as NAME.png."""
        save_figure(figure, self.folder / f"{name}.png")

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Print a table in Markdown, and save it as NAME.md."""
        rule = "|---" * len(header) + "|\n"
        text = _table_row(header) + rule + "".join(map(_table_row, rows))
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)


def _table_row(cells: Sequence[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |\n"


def run_parts(name: str, parts: Mapping[str, Callable[[Settings], object]]) -> None:
    """Read the command line of the study `workflows.validation.NAME`, and run the parts that it asks for."""
    parser = argparse.ArgumentParser(prog=f"python -m workflows.validation.{name}")
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="a small version of each part")
    parser.add_argument("--output", type=Path, help=f"default: output/{name}, or output/{name}-quick")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--segments", type=Path, nargs=2, default=(), metavar=("H1", "L1"), help="a real duty cycle")
    arguments = parser.parse_args()
    unknown = set(arguments.parts) - set(parts)
    if unknown:
        parser.error(f"unknown parts {sorted(unknown)}: choose from {', '.join(parts)}")

    folder = arguments.output or Path("output", f"{name}-quick" if arguments.quick else name)
    folder.mkdir(parents=True, exist_ok=True)
    with Resources(workers=arguments.workers).connect(folder) as connection:
        settings = Settings(folder, arguments.quick, connection.client, arguments.segments)
        for part in arguments.parts:
            parts[part](settings)
