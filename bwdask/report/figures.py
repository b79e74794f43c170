"""Making and saving figures, with no display, and alike whatever the user's matplotlibrc says.

The other modules take matplotlib from here, where a damaged setting cannot stop its import.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

from bwdask.errors import InputError
from bwdask.formats.paths import expanded
from bwdask.surroundings import import_with_settings

matplotlib = import_with_settings("matplotlib")

from matplotlib.axes import Axes as Axes  # noqa: E402
from matplotlib.figure import Figure as Figure  # noqa: E402
from matplotlib.ticker import LogLocator as LogLocator  # noqa: E402


@contextmanager
def default_style() -> Iterator[None]:
    """For both drawing and saving. A user's style may need LaTeX, or write in white."""
    with matplotlib.rc_context({key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}):
        yield


def new_figure(columns: int = 1, rows: int = 1, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    """A figure that needs no display, and its axes in reading order."""
    figure = Figure(figsize=(9, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def narrowed(figure: Figure) -> Figure:
    """The same figure, laid out again for a phone."""
    figure.set_figwidth(max(4.8, 1.6 * len(figure.axes)))
    if figure.legends:
        figure.legends.clear()
        figure.legend(loc="outside upper center", ncols=2)
    figure.axes[0].locator_params(axis="x", nbins=4)
    return figure


@default_style()
def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    try:
        figure.savefig(expanded(path), dpi=100)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write the plot {path}: {getattr(error, 'strerror', None) or error}.") from None
