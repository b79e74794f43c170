"""A store's groups as flat tables, in CSV or for the terminal."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bwdask.console import UNITS, readable
from bwdask.errors import InputError, suggest
from bwdask.formats.arguments import UserPath
from bwdask.formats.output import write_new_file
from bwdask.store.reading import StorePath
from bwdask.store.results import open_results
from bwdask.store.schema import all_variables

# Each table's group, and the dimensions that make its rows.
TABLES = {
    "toplist": (None, ("rank",)),
    "bands": ("bands", ("band", "rank")),
    "tiles": ("tiles", ("tile",)),
    "segments": ("segments", ("segment",)),
    "statistics": ("statistics", ("rank",)),
    "noise": ("noise", ("band",)),
    "candidates": ("candidates", ("candidate",)),
    "followup": ("followup", ("survivor", "stage")),
    "cleaning": ("cleaning", ("line",)),
    "hidden": ("hidden", ("range",)),
    "peaks": ("peaks", ("band", "rank")),
    "limits": ("limits", ("band",)),
}
# Columns that hold only 0 or NaN unless a search uses them.
_OFTEN_UNUSED = ("kappa", "eta", "fdot", "max_fdot", "track2F")
Table = tuple[list[str], list[tuple[Any, ...]]]


def flatten(dataset: xr.Dataset, dimensions: Sequence[str]) -> Table:
    """The header and rows of the variables that have no other dimensions, in the schema's order."""
    order = list(all_variables())
    names = [str(name) for name, values in dataset.items() if set(values.dims) <= set(dimensions) and name != "search"]
    names.sort(key=lambda name: (order.index(name if name in order else name.rpartition("_")[0]), name))
    sizes = {dimension: dataset.sizes[dimension] for dimension in dimensions}
    columns = [*np.indices(tuple(sizes.values())), *(dataset[name].variable.set_dims(sizes).values for name in names)]
    return [*dimensions, *names], list(zip(*(column.ravel().tolist() for column in columns), strict=True))


def rounded(table: Table, names: Sequence[str]) -> Table:
    """The named columns that say anything, as text with the digits that a person needs."""
    header, rows = table
    columns = {name: [row[place] for row in rows] for place, name in enumerate(header)}
    unused = [name for name in _OFTEN_UNUSED if not any(abs(value) > 0 for value in columns.get(name, ()))]
    shown = [name for name in names if name in columns and name not in unused]
    return shown, list(zip(*([readable(name, value) for value in columns[name]] for name in shown), strict=True))


def with_units(table: Table) -> Table:
    """A first row of units."""
    return table[0], [tuple(UNITS.get(name, "") for name in table[0]), *table[1]]


def wandering_remark(limits: dict[str, Any]) -> str:
    """The signals that limits hold for, from their attributes. Empty for those of the first release."""
    if limits.get("max_fdot"):
        return f"The limits hold for signals that wander at up to {limits['max_fdot']:g} Hz/s."
    if "tolerated_fdot" in limits:
        rate = limits["tolerated_fdot"]
        return f"The limits hold for steady signals, and are 5% weaker for those that wander at {rate:g} Hz/s."
    return ""


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def to_csv(table: Table) -> str:
    """Numbers at full precision."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([table[0], *(map(_as_text, row) for row in table[1])])
    return text.getvalue()


def to_columns(table: Table) -> str:
    """Aligned columns, with any control characters in the text made visible."""
    cells = [
        table[0],
        *([repr(value)[1:-1] if isinstance(value, str) else str(value) for value in row] for row in table[1]),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in cells)


def read_table(store: StorePath, table: str) -> Table:
    if table not in TABLES:
        raise InputError(f"Found the unknown table {table!r}. {suggest(table, TABLES)}")
    group, dimensions = TABLES[table]
    return flatten(open_results(store, group), dimensions)


def export_csv(store: StorePath, table: str, path: UserPath) -> None:
    """Write "toplist", "candidates", "followup", "limits" or another of a store's tables to a new CSV file."""
    write_new_file(path, to_csv(read_table(store, table)))
