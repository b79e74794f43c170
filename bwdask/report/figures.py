"""Making and saving figures, with no display."""

from os import PathLike

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bwdask.errors import InputError
from bwdask.formats.paths import expanded


def new_figure(columns: int = 1, rows: int = 1, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    """A figure that needs no display, and its axes in reading order."""
    figure = Figure(figsize=(9, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    try:
        figure.savefig(expanded(path), dpi=100)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write the plot {path}: {getattr(error, 'strerror', None) or error}.") from None
