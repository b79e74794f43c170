"""Whether a search's segments and blocks suit the wandering that it states, and what would."""

import numpy as np

from bwdask.bank.paths import BLOCK_DRIFT, Paths
from bwdask.console import readable_time
from bwdask.errors import InputError
from bwdask.search.model import Search

# The drift within one segment, max_fdot T^2, in its own resolutions: the deepest, the doubtful and the refused.
_BEST_DRIFT, _HIGH_DRIFT, _MOST_DRIFT = 1.0, 3.0, 6.0
MOST_BLOCKS = 1000
# Bins. Every stretch of frequencies is computed this much wider.
_WIDEST_CONE = 20_000


def longest_segment(max_fdot: float) -> float:
    """The longest segments (s) that are of use under this wandering."""
    return float(np.floor(np.sqrt(0.9 * _HIGH_DRIFT / max_fdot)))


def refuse_fdot_range(search: Search) -> None:
    if search.wandering and (width := search.space.width("fdot")):
        raise InputError(
            "Found both [wandering] and a range of space.fdot, but tracking follows a steady drift by itself. "
            f"Set fdot = {search.space.centre('fdot'):.3g} and max_fdot = {search.wandering.max_fdot + width / 2:.3g}."
        )


def check_tracking(paths: Paths) -> list[str]:
    """Remarks on a setup that works badly. One that cannot work is refused."""
    rate, span = paths.max_fdot, max(paths.spans)
    whole = paths.times[-1] - paths.times[0] + span
    drift, best = rate * span**2, readable_time(np.sqrt(_BEST_DRIFT / rate))
    found = f"At max_fdot = {rate:g} Hz/s the frequency crosses {drift:.2g} bins within a segment"
    if drift > _MOST_DRIFT:
        raise InputError(
            f"{found}, but at most {_MOST_DRIFT:g} can be tracked. Use segments of about {best}; "
            f"these hold a max_fdot of up to {_HIGH_DRIFT / span**2:.2g}."
        )
    if paths.n_blocks > MOST_BLOCKS or paths.cone > _WIDEST_CONE:
        raise InputError(
            f"Found {paths.n_blocks:,} blocks, in which a path can move {paths.cone:,} bins, but at most "
            f"{MOST_BLOCKS:,} and {_WIDEST_CONE:,} are allowed. Raise bank.max_mismatch, or search less data."
        )
    if drift > _HIGH_DRIFT:
        return [f"{found}, which loses much of a signal. Segments of about {best} would be deeper."]
    if rate * whole * span < 2 * BLOCK_DRIFT:
        return [
            f"max_fdot = {rate:g} Hz/s makes no difference to these segments: the frequency stays within a bin. "
            f"Without [wandering] the search is as deep, and cheaper. Tracking pays from about "
            f"{4 * BLOCK_DRIFT / (whole * span):.1g} Hz/s, or with longer segments."
        ]
    starts = np.array(paths.times)[list(paths.firsts)]
    longest = float(np.max(np.maximum.reduceat(paths.times, paths.firsts) - starts))
    if rate * longest * span > 4 * BLOCK_DRIFT:
        return [
            f"The frequency can cross {rate * longest * span:.2g} bins within a block, where it is not followed. "
            "Leave wandering.block out, for blocks that hold it."
        ]
    return []
