"""The parts that the report's sections are made of: plots and tables that live inside the page."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.monitor.markup import Column, HtmlTable, Row
from bwdask.report.figures import Figure, make_narrow
from bwdask.report.tables import TABLES, Table, flatten, rounded, to_csv, unit_of

_MOST_ROWS = 100
# The columns that hold sentences, which may wrap.
_TEXT_COLUMNS = ("veto", "excluded", "reason")


class Plot(NamedTuple):
    """A figure as two PNGs in URLs: for a wide screen, and for a phone. The macro `plot` draws it."""

    wide: str
    narrow: str


class Listing(NamedTuple):
    """A table's first rows, the number of all its rows, and all of it as CSV in a URL. The macro `listing` draws it."""

    table: HtmlTable
    n_rows: int
    csv: str


def _data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _png_url(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=120)
    return _data_url("image/png", png.getvalue())


def plot(figure: Figure) -> Plot:
    """Draw a figure at both widths."""
    wide = _png_url(figure)
    make_narrow(figure)
    return Plot(wide, _png_url(figure))


def listing(
    name: str,
    group: xr.Dataset,
    columns: Sequence[str],
    order: Sequence[int] | NDArray | None = None,
    most_rows: int = _MOST_ROWS,
    dimensions: Sequence[str] = (),
) -> Listing:
    """List a group, with those of the `columns` that it has. `order` rearranges the rows.

    The rows run along `dimensions`, which by default are those that `TABLES` has for this name.
    """
    whole = flatten(group, dimensions or TABLES[name])
    row_numbers = range(len(whole.rows)) if order is None else order
    first_rows = [whole.rows[number] for number in row_numbers[:most_rows]]
    shown = rounded(Table(whole.header, first_rows), columns)
    table = HtmlTable(
        name,
        columns=[Column(column, unit_of(column), wraps=column in _TEXT_COLUMNS) for column in shown.header],
        rows=[Row(cells) for cells in shown.rows],
    )
    return Listing(table, len(whole.rows), _data_url("text/csv", to_csv(whole).encode()))


def frequency_ranges(bands: xr.Dataset, is_chosen: NDArray) -> list[str]:
    """Name each run of neighbouring chosen bands by its frequencies."""
    changes = np.flatnonzero(np.diff(is_chosen, prepend=False, append=False))
    lows = bands["freq_low"].values[changes[0::2]]
    highs = bands["freq_high"].values[changes[1::2] - 1]
    return [f"{low:.4f} to {high:.4f} Hz" for low, high in zip(lows, highs, strict=True)]
