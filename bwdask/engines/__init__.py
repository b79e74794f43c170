"""The engines: sheets of templates in, their toplist and histogram out."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from bwdask.errors import InputError, suggest

if TYPE_CHECKING:
    from bwdask.bank.sheet import Sheet
    from bwdask.data.band import BandData
    from bwdask.toplist.tally import Tally

ENGINES = ("fast", "lal")


def check_engine(name: str) -> None:
    if name not in ENGINES:
        raise InputError(f"Found the unknown engine {name!r}. {suggest(name, ENGINES)}")


def engine(name: str) -> Callable[["BandData", Iterable["Sheet"], "Tally"], None]:
    """The function that computes the statistics of sheets on a band's data, and adds them to a tally."""
    check_engine(name)
    # Loaded on first use, so that neither waits for the other's libraries.
    if name == "lal":
        from bwdask.engines import reference

        return reference.search_sheets
    from bwdask.engines.fast.engine import search_sheets

    return search_sheets
