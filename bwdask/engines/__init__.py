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

    def search_sheets(band: "BandData", sheets: Iterable["Sheet"], tally: "Tally") -> None:
        # Loaded on first use, so that none waits for another's libraries.
        if name == "lal" and tally.ranking.paths:
            from bwdask.engines.reference_tracking import search_sheets as search
        elif name == "lal":
            from bwdask.engines.reference import search_sheets as search
        elif tally.ranking.paths:
            from bwdask.engines.tracking.engine import search_sheets as search
        else:
            from bwdask.engines.fast.engine import search_sheets as search
        search(band, sheets, tally)

    return search_sheets
