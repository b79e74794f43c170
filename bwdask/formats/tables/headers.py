"""Telling a table's columns apart by their names."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

# A column such as "freq_err" is never the column "freq".
_UNCERTAINTY = re.compile(r"err|sigma|uncert")
# A quoted name, or a word with the unit in brackets that may follow it.
_NAME = re.compile(r'"[^"]*"|\S+(?: +[(\[]\S*[)\]])?')


@dataclass(frozen=True)
class Layout:
    """The columns of one form of table.

    `patterns` match the columns' lower-case names, in the order in which the reader wants them. The first `required`
    columns must be there. Any other column is passed over, unless its name matches `foreign`, which shows that the
    table has another layout.
    """

    patterns: tuple[str, ...]
    required: int
    foreign: str | None = None

    def find_columns(self, names: Sequence[str]) -> tuple[int, ...]:
        """Return the index in `names` of each column, or nothing unless each required column is there just once."""
        columns: list[int] = []
        for pattern in self.patterns:
            matches = [
                column
                for column, name in enumerate(names)
                if re.search(pattern, name) and not _UNCERTAINTY.search(name) and column not in columns
            ]
            if len(matches) > 1:
                # A time may be given both as a date and in GPS seconds.
                matches = [column for column in matches if "gps" in names[column]]
            if len(matches) != 1:
                break
            columns.append(matches[0])
        if len(columns) < self.required:
            return ()
        other_names = [name for column, name in enumerate(names) if column not in columns]
        if self.foreign and any(re.search(self.foreign, name) for name in other_names):
            return ()
        return tuple(columns)


def header_names(header: str, separator: str) -> list[str]:
    """Split a header into lower-case names. A name may hold spaces if the header has the rows' `separator`."""
    if separator and separator in header:
        names = next(csv.reader([header], delimiter=separator, skipinitialspace=True))
    else:
        names = _NAME.findall(header)
    while names and not names[-1].strip():
        names.pop()
    return [name.strip(' "').lower() for name in names]
