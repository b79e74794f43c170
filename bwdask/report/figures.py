"""Making and saving figures, with no display, and alike whatever the user's matplotlibrc says.

The other modules take matplotlib from here, where a damaged setting gives a message that names its file.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

from bwdask.errors import InputError
from bwdask.formats.paths import expanded
from bwdask.surroundings import import_with_settings

matplotlib = import_with_settings("matplotlib")

from matplotlib.axes import Axes as Axes  # noqa: E402
from matplotlib.figure import Figure as Figure  # noqa: E402
from matplotlib.ticker import LogLocator as LogLocator  # noqa: E402

# The widths of a figure, in inches. The report shows the narrow one on a phone.
_WIDE = 9
_NARROW = 4.8
# A narrow figure has at most this many panels, or entries of its legend, side by side.
_NARROW_COLUMNS = 2
# A label of more characters than this needs a line of a narrow legend to itself.
_LONG_LABEL = 28


@contextmanager
def default_style() -> Iterator[None]:
    """Use matplotlib's defaults, for both drawing and saving. A user's style may need LaTeX, or write in white."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(defaults):
        yield


def new_figure(columns: int = 1, rows: int = 1, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    """Return a figure that needs no display, and its panels in reading order. `height` is a row's, in inches."""
    figure = Figure(figsize=(_WIDE, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def make_narrow(figure: Figure) -> None:
    """Lay a figure out again for a phone."""
    figure.set_figwidth(_NARROW)
    panels = figure.axes
    old_grid = panels[0].get_gridspec()
    if old_grid and old_grid.ncols > _NARROW_COLUMNS:
        n_rows = math.ceil(len(panels) / _NARROW_COLUMNS)
        figure.set_figheight(0.8 * n_rows * figure.get_figheight())
        grid = figure.add_gridspec(n_rows, _NARROW_COLUMNS)
        for number, panel in enumerate(panels):
            panel.set_subplotspec(grid[number])
    if figure.legends:
        longest_label = max(len(text.get_text()) for text in figure.legends.pop().get_texts())
        add_legend(figure, 1 if longest_label > _LONG_LABEL else _NARROW_COLUMNS)
    for panel in panels:
        panel.locator_params(axis="x", nbins=4)


@default_style()
def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    """Write a figure, in the format that the end of its name asks for."""
    try:
        figure.savefig(expanded(path), dpi=100)
    except OSError as error:
        raise InputError(f"Cannot write the plot {path}: {error.strerror or error}.") from None
    except ValueError as error:
        raise InputError(f"Cannot write the plot {path}: {error}.") from None


def add_legend(figure: Figure, n_columns: int) -> None:
    """Put a legend above the panels, with each label once."""
    handles: dict[str, Any] = {}
    for axes in figure.axes:
        own_handles, labels = axes.get_legend_handles_labels()
        handles |= dict(zip(labels, own_handles, strict=True))
    figure.legend(list(handles.values()), list(handles), loc="outside upper center", ncols=n_columns)
