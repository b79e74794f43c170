"""The parts that the report's sections are made of: plots and tables that live inside the page."""

import base64
import io
from typing import NamedTuple

from bwdask.monitor.markup import Column, HtmlTable, Row
from bwdask.report.figures import Figure, make_narrow
from bwdask.report.listed import shown_table
from bwdask.report.stored import StoredResults
from bwdask.report.tables import to_csv, unit_of

_MOST_ROWS = 100
# The columns that hold sentences, which may wrap.
_TEXT_COLUMNS = ("veto", "excluded", "reason", "remark", "note", "searched", "data")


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


def plot(figure: Figure, keep_layout: bool = False) -> Plot:
    """Draw a figure at both widths. With `keep_layout`, a phone gets the wide one."""
    wide = _png_url(figure)
    if keep_layout:
        return Plot(wide, "")
    make_narrow(figure)
    return Plot(wide, _png_url(figure))


def listing(results: StoredResults, name: str, most_rows: int = _MOST_ROWS, with_csv: bool = True) -> Listing | None:
    """List one of `SHOWN_TABLES`, or return None if the results lack it. A second view of a group needs no CSV."""
    tables = shown_table(results, name, most_rows)
    if tables is None:
        return None
    table = HtmlTable(
        name,
        columns=[Column(column, unit_of(column), wraps=column in _TEXT_COLUMNS) for column in tables.shown.header],
        rows=[Row(cells) for cells in tables.shown.rows],
    )
    csv = _data_url("text/csv", to_csv(tables.whole).encode()) if with_csv else ""
    return Listing(table, len(tables.whole.rows), csv)
