"""What the dashboard and the report share of their HTML: the templates' settings, and a table that fits any width."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jinja2

# A generous width of a character, and the padding of a cell, in em.
_CHARACTER_WIDTH = 0.62
_CELL_PADDING = 0.9
# Text that may wrap, such as a veto's reason, needs room for this many characters.
_WRAPPED_CHARACTERS = 18


@cache
def environment(package: str = "bwdask.monitor") -> jinja2.Environment:
    """The templates in a package's folder `templates`, and the shared ones. Every value put in them is escaped."""
    loaders = [jinja2.PackageLoader(name) for name in (package, "bwdask.monitor")]
    return jinja2.Environment(loader=jinja2.ChoiceLoader(loaders), autoescape=True, trim_blocks=True)


class Column(NamedTuple):
    """A column of a table. One that `wraps` holds sentences, not numbers."""

    name: str
    unit: str = ""
    wraps: bool = False


class Row(NamedTuple):
    """The text of a row's cells. `style` is a CSS class."""

    cells: Sequence[str]
    style: str = ""


@dataclass(frozen=True)
class HtmlTable:
    """A table for `templates/table.html`. On too narrow a screen, each row becomes a card of labelled values."""

    name: str
    columns: Sequence[Column]
    rows: Sequence[Row]

    @property
    def width(self) -> int:
        """The width (em) that the columns need side by side."""
        total = 0.0
        for number, column in enumerate(self.columns):
            longest_cell = max((len(row.cells[number]) for row in self.rows), default=0)
            if column.wraps:
                longest_cell = min(longest_cell, _WRAPPED_CHARACTERS)
            total += _CELL_PADDING + _CHARACTER_WIDTH * max(longest_cell, len(column.name), len(column.unit))
        return round(total)
