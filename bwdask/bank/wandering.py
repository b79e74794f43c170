"""Checks that a tracked search's segments and blocks suit its `max_fdot`, with advice where they do not."""

import numpy as np

from bwdask.bank.paths import BLOCK_DRIFT, Paths
from bwdask.console import readable_time
from bwdask.errors import InputError
from bwdask.search.model import Search

# Within a segment of length T, the frequency drifts by max_fdot T^2 bins of width 1 / T. These three drifts are round
# numbers; see docs/wandering.md. A search is deepest near this drift:
_BEST_DRIFT = 1.0
# Above this drift, the user is advised to shorten the segments:
_HIGH_DRIFT = 3.0
# Above this drift, the search is refused:
_MOST_DRIFT = 6.0
# These two limits bound the cost, and are choices. The cone is the furthest that a path can move, in bins, and every
# range of frequencies is computed that much wider.
MOST_BLOCKS = 1000
_WIDEST_CONE = 20_000


def longest_segment(max_fdot: float) -> float:
    """The length (s) of the longest useful segment at this `max_fdot` (Hz/s). Its drift is 90% of `_HIGH_DRIFT`."""
    return float(np.floor(np.sqrt(0.9 * _HIGH_DRIFT / max_fdot)))


def refuse_fdot_range(search: Search) -> None:
    """Refuse a tracked search that also has a range of fdot."""
    width = search.space.width("fdot")
    if search.wandering and width:
        raise InputError(
            "Found both [wandering] and a range of space.fdot, but tracking follows a steady drift by itself. "
            f"Set fdot = {search.space.centre('fdot'):.3g} and max_fdot = {search.wandering.max_fdot + width / 2:.3g}."
        )


def check_tracking(paths: Paths) -> list[str]:
    """Return advice if the segments or blocks suit `max_fdot` badly. Raises `InputError` if they cannot work at all."""
    rate = paths.max_fdot
    segment_length = max(paths.spans)
    data_length = paths.times[-1] - paths.times[0] + segment_length
    drift = rate * segment_length**2
    best_length = readable_time(np.sqrt(_BEST_DRIFT / rate))
    drift_in_words = f"At max_fdot = {rate:g} Hz/s the frequency crosses {drift:.2g} bins within a segment"
    if drift > _MOST_DRIFT:
        raise InputError(
            f"{drift_in_words}, but at most {_MOST_DRIFT:g} can be tracked. Use segments of about {best_length}; "
            f"these hold a max_fdot of up to {_HIGH_DRIFT / segment_length**2:.2g}."
        )
    if paths.n_blocks > MOST_BLOCKS or paths.cone > _WIDEST_CONE:
        raise InputError(
            f"Found {paths.n_blocks:,} blocks, in which a path can move {paths.cone:,} bins, but at most "
            f"{MOST_BLOCKS:,} and {_WIDEST_CONE:,} are allowed. Raise bank.max_mismatch, or search less data."
        )
    if drift > _HIGH_DRIFT:
        return [f"{drift_in_words}, which loses much of a signal. Segments of about {best_length} would be deeper."]
    drift_over_data = rate * data_length * segment_length
    if drift_over_data < 2 * BLOCK_DRIFT:
        return [
            f"max_fdot = {rate:g} Hz/s makes no difference to these segments: the frequency stays within a bin. "
            f"Without [wandering] the search is as deep, and cheaper. Tracking pays from about "
            f"{4 * BLOCK_DRIFT / (data_length * segment_length):.1g} Hz/s, or with longer segments."
        ]
    first_times = np.array(paths.times)[list(paths.firsts)]
    last_times = np.maximum.reduceat(paths.times, paths.firsts)
    drift_in_block = rate * float(np.max(last_times - first_times)) * segment_length
    if drift_in_block > 4 * BLOCK_DRIFT:
        return [
            f"The frequency can cross {drift_in_block:.2g} bins within a block, where it is not followed. "
            "Leave wandering.block out, for blocks that hold it."
        ]
    return []
