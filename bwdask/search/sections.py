"""All the tables of a search file, and the two that set up the computation: [bank] and [toplist].

Each table's docstring and each key's description are the user's reference: see `search.reference`.
"""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from bwdask.search.data_tables import Data, Segments, Simulate
from bwdask.search.fields import Frequency, Number, Section, Whole, within
from bwdask.search.source_tables import MAX_FDOT as MAX_FDOT
from bwdask.search.source_tables import Injection, Space, Target, Wandering

PARAMETERS = ("freq", "asini", "period", "tasc", "kappa", "eta")
# These bound the memory of the driver and the size of the store. They are choices, not tuned.
MAX_TOPLIST = 1_000_000
MAX_BAND_TOPLIST = 10_000
# The statistics that a toplist can be ranked by. `bwdask.statistics.register` appends to this list.
RANK_BY = ["sum2F", "log10BSGL"]


def _known_statistic(name: Any) -> str:
    if name not in RANK_BY:
        choices = " or ".join(map(repr, RANK_BY))
        raise ValueError(f"found {name!r}, but input should be {choices}")
    return name


class Bank(Section):
    """The lattice of templates that covers `[space]`."""

    max_mismatch: Annotated[Number, within(1e-3, 10)] = Field(
        description="The covering mismatch, from 0.001 to 10: the metric's largest distance, squared, from a signal to "
        "its nearest template. A smaller value loses less signal power, and costs more."
    )
    lattice: Literal["Ans", "Zn"] = Field(
        default="Ans", description='`"Ans"`, or the cubic `"Zn"`, which needs more templates.'
    )
    tile_templates: Annotated[Number, within(1e3, 1e13)] | None = Field(
        default=None,
        description="Roughly the number of templates in a [tile](method.md#tiles). It changes no template, and by "
        "default is chosen for the search.",
    )


class Toplist(Section):
    """The loudest templates, which are kept for the whole search and for each band of frequencies."""

    size: Annotated[Whole, within(1, MAX_TOPLIST)] = Field(
        default=1000, description="The number of entries in the overall toplist."
    )
    rank_by: Annotated[str, BeforeValidator(_known_statistic)] = Field(
        default="sum2F",
        description='The statistic to rank by: `"sum2F"`, or the line-robust `"log10BSGL"`, which needs two detectors.',
    )
    band_width: Annotated[Frequency, within(1e-7, 0.5)] | None = Field(
        default=None,
        description="The width of a band, in Hz. Each band has its own toplist, histogram and upper limit. By default "
        "it is 0.05 Hz, or less for segments over 11 d.",
    )
    band_size: Annotated[Whole, within(1, MAX_BAND_TOPLIST)] = Field(
        default=1000, description="The number of entries in a band's toplist. No more than `size` are kept."
    )


TABLES: dict[str, type[Section]] = {
    "target": Target,
    "data": Data,
    "data.simulate": Simulate,
    "segments": Segments,
    "space": Space,
    "wandering": Wandering,
    "bank": Bank,
    "toplist": Toplist,
    "injection": Injection,
}


class Tables(Section):
    """The tables of one search file."""

    target: Target = Field(description="The star.")
    data: Data = Field(description="The data to search.")
    segments: Segments = Field(description="The stretches of data that are each searched coherently.")
    space: Space = Field(description="The signals to search for.")
    bank: Bank = Field(description="The lattice of templates.")
    wandering: Wandering | None = Field(default=None, description="How a frequency that wanders is tracked.")
    toplist: Toplist = Field(default=Toplist(), description="The loudest templates that are kept.")
    injection: tuple[Injection, ...] = Field(default=(), description="Signals that are added to the data.")
