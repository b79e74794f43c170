"""The engines: sheets of templates in, their toplist and histogram out."""

from collections.abc import Callable, Iterable
from importlib import import_module
from typing import TYPE_CHECKING

from bwdask.errors import InputError, suggest

if TYPE_CHECKING:
    from bwdask.bank.sheet import Sheet
    from bwdask.data.band import BandData
    from bwdask.toplist.tally import Tally

# Each engine's module for a plain search, and for a tracked one.
_MODULES = {"fast": ("fast.engine", "tracking.engine"), "lal": ("reference", "reference_tracking")}
ENGINES = tuple(_MODULES)


def check_engine(name: str) -> None:
    if name not in ENGINES:
        raise InputError(f"Found the unknown engine {name!r}. {suggest(name, ENGINES)}")


def engine(name: str) -> Callable[["BandData", Iterable["Sheet"], "Tally"], None]:
    """The function that computes the statistics of sheets on a band's data, and adds them to a tally."""
    check_engine(name)

    def search_sheets(band: "BandData", sheets: Iterable["Sheet"], tally: "Tally") -> None:
        # Loaded on first use, so that none waits for another's libraries.
        module = import_module(f"bwdask.engines.{_MODULES[name][tally.ranking.paths is not None]}")
        module.search_sheets(band, sheets, tally)

    return search_sheets
