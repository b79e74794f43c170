"""A store's groups as flat tables: for CSV, for the terminal and for the report."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bwdask.console import UNITS, in_columns, readable, warn
from bwdask.errors import InputError, suggest
from bwdask.formats.arguments import UserPath
from bwdask.formats.output import write_new_file
from bwdask.statistics.registry import score_names
from bwdask.store.campaign import root_attrs
from bwdask.store.reading import StorePath
from bwdask.store.results import open_results
from bwdask.store.schema import ROW_DIMENSIONS, all_variables

# The dimensions that make the rows of each table. "toplist" is the store's root, and the others are its groups.
TABLES = {group or "toplist": (dimension,) for group, dimension in ROW_DIMENSIONS.items() if group != "self_check"} | {
    "bands": ("band", "rank"),
    "peaks": ("band", "rank"),
    "followup": ("survivor", "stage"),
    "posterior": ("survivor", "draw"),
}
# These columns hold only 0 unless a search uses them.
_OPTIONAL_PARAMETERS = ("kappa", "eta", "fdot", "max_fdot")
# These hold only NaN unless the search file's [target] has the keys for them.
_OPTIONAL_LIMITS = ("h0_inclined", "ellipticity", "r_mode_amplitude", "torque_balance")
# A spreadsheet runs text that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


class Table(NamedTuple):
    """The names of some columns, and a tuple of values for each row."""

    header: list[str]
    rows: list[tuple[Any, ...]]


def unit_of(name: str) -> str:
    """A column's unit, in its short form if it has one. Empty for a pure number."""
    if name in UNITS:
        return UNITS[name]
    declaration = all_variables().get(name)
    return declaration.units if declaration and declaration.units != "1" else ""


def flatten(dataset: xr.Dataset, dimensions: Sequence[str]) -> Table:
    """Make a row for each element along `dimensions`, of the variables that have no others, in the schema's order."""
    schema_order = list(all_variables())

    def position(name: str) -> tuple[int, str]:
        # A detector's own column, such as twoF_H1, follows the network's.
        declared_name = name if name in schema_order else name.rpartition("_")[0]
        return schema_order.index(declared_name), name

    names = [str(name) for name, values in dataset.items() if set(values.dims) <= set(dimensions)]
    # In a lone search's follow-up, `search` is each stage's file. In a campaign, it is the name of each row's search.
    too_long = ("stage_search", "box_search", *(["search"] if "stage" in dataset.get("search", dataset).dims else []))
    names = sorted((name for name in names if name not in too_long), key=position)
    sizes = {dimension: dataset.sizes[dimension] for dimension in dimensions}
    indices = np.indices(tuple(sizes.values()))
    variables = [dataset[name].variable.set_dims(sizes).values for name in names]
    # In a campaign, a search with fewer stages than another is padded with stages that have no length.
    is_row = np.ones(indices.shape[1:], bool)
    if "stage" in sizes:
        is_row = np.isfinite(dataset["duration"].variable.set_dims(sizes).values)
    columns = [array[is_row].tolist() for array in (*indices, *variables)]
    return Table([*dimensions, *names], list(zip(*columns, strict=True)))


def _says_nothing(name: str, values: list[Any]) -> bool:
    """Whether a column is of a parameter or a score that the search did not use."""
    if name in _OPTIONAL_PARAMETERS:
        return not any(abs(value) > 0 for value in values)
    is_optional = name in score_names() or name.startswith(_OPTIONAL_LIMITS)
    return is_optional and bool(values) and bool(np.isnan(values).all())


def rounded(table: Table, names: Sequence[str]) -> Table:
    """Keep the named columns that the table has and uses, as text with the digits that a person needs."""
    columns = {}
    for name in names:
        if name not in table.header:
            continue
        index = table.header.index(name)
        values = [row[index] for row in table.rows]
        if not _says_nothing(name, values):
            columns[name] = [readable(name, value) for value in values]
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def with_units(table: Table) -> Table:
    """Add a first row of units."""
    units = tuple(unit_of(name) for name in table.header)
    return Table(table.header, [units, *table.rows])


def wandering_remark(limits: Mapping[str, Any]) -> str:
    """Say which signals the limits hold for, given their attributes. Those of the first release do not tell."""
    if limits.get("max_fdot"):
        return f"The limits hold for signals that wander at up to {limits['max_fdot']:g} Hz/s."
    if "tolerated_fdot" in limits:
        rate = limits["tolerated_fdot"]
        return f"The limits hold for steady signals, and are 5% weaker for those that wander at {rate:g} Hz/s."
    return ""


def search_warnings(root: Mapping[str, Any]) -> list[str]:
    """The reasons to doubt all of a store's results, given the attributes of its root."""
    if not root["complete"]:
        return [
            f"This search is incomplete: {root['n_tiles_done']:,} of {root['n_tiles']:,} tiles are done, and "
            f"{root['n_tiles_failed']:,} failed. Its results are partial. `bwdask run` resumes it."
        ]
    if root["self_check"] == "failed":
        return ["This search failed its self-check: LAL disagrees with the loudest values. Do not trust its results."]
    if root["self_check"] == "pending":
        return ["This search has not been checked against LAL yet. `bwdask run` finishes the check."]
    return []


def _never_a_formula(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value


def to_csv(table: Table) -> str:
    """Write a table as CSV, with its numbers at full precision."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table.header)
    for row in table.rows:
        writer.writerow(map(_never_a_formula, row))
    return text.getvalue()


def _visible(value: Any) -> str:
    """A value as text, with any control characters escaped."""
    return repr(value)[1:-1] if isinstance(value, str) else str(value)


def to_columns(table: Table) -> str:
    """Write a table in aligned columns, for a terminal."""
    return in_columns([table.header, *([_visible(value) for value in row] for row in table.rows)])


def read_table(store: StorePath, table: str) -> Table:
    """Read one of `TABLES` from a store."""
    if table not in TABLES:
        raise InputError(f"Found the unknown table {table!r}. {suggest(table, TABLES)}")
    group = None if table == "toplist" else table
    return flatten(open_results(store, group), TABLES[table])


def exported_csv(store: StorePath, table: str) -> str:
    """Read one of `TABLES` as CSV. The file cannot say that the search is in doubt, so a warning does."""
    text = to_csv(read_table(store, table))
    for warning in search_warnings(root_attrs(store)):
        warn(warning)
    return text


def export_csv(store: StorePath, table: str, path: UserPath) -> None:
    """Write one of a store's tables to a new CSV file.

    Numbers have their full precision, and the units of the store: Hz, light-seconds, seconds and GPS seconds.
    A warning is printed if the search is incomplete, if it has not passed its check against LAL, or if a later step
    has made the table stale.

    Parameters
    ----------
    store : str or path
        The folder that `run` wrote.
    table : str
        One of "toplist", "bands", "peaks", "tiles", "segments", "cleaning", "statistics", "noise", "candidates",
        "hidden", "followup", "confirmation", "posterior", "limits" and "injections".
    path : str or path
        The file to write. It must not exist yet.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If the store lacks the table, or if the file exists or cannot be written.

    Examples
    --------
    >>> bwdask.export_csv("out.zarr", "candidates", "candidates.csv")
    """
    write_new_file(path, exported_csv(store, table))
