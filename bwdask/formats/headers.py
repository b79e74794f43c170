"""Telling a table's columns apart by their names."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

_UNCERTAINTY = re.compile(r"err|sigma|uncert")


@dataclass(frozen=True)
class Layout:
    """Patterns for the lower-case names of a table's columns, in the order wanted.

    The first `required` of them must be there. Other columns are passed over, unless one matches `foreign`,
    which shows that the table has another layout.
    """

    columns: tuple[str, ...]
    required: int
    foreign: str = "(?!)"

    def order(self, names: Sequence[str]) -> tuple[int, ...]:
        """The places of the columns among `names`; empty unless each required one is there just once."""
        order: list[int] = []
        for pattern in self.columns:
            places = [
                place
                for place, name in enumerate(names)
                if re.search(pattern, name) and not _UNCERTAINTY.search(name) and place not in order
            ]
            if len(places) > 1:
                places = [place for place in places if "gps" in names[place]]
            if len(places) != 1:
                break
            order += places
        others = (name for place, name in enumerate(names) if place not in order)
        fits = len(order) >= self.required and not any(re.search(self.foreign, name) for name in others)
        return tuple(order) if fits else ()


def header_names(header: str, separator: str) -> list[str]:
    """A name may hold spaces, so the header is split as the rows are. A unit in brackets stays with its name."""
    if separator and separator in header:
        names = next(csv.reader([header], delimiter=separator, skipinitialspace=True))
    else:
        names = re.findall(r'"[^"]*"|\S+(?: +[(\[]\S*[)\]])?', header)
    while names and not names[-1].strip():
        names.pop()
    return [name.strip(' "').lower() for name in names]
