"""The lines that the user lists in `data.lines`."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bwdask.formats.tables import read_line_list
from bwdask.formats.units import DETECTORS
from bwdask.search.model import Search

# Within a listed width of up to this many bins, whatever stands out is taken for the line. In a wider range, that
# could well be a signal.
_WIDEST_BINS = 2.0
# Lines within this many Hz of the searched band are taken, as they can still leak into it.
_REACH = 2.0


def detectors_served(path: str | PathLike[str], detectors: Sequence[str]) -> set[str]:
    """Which of the data's detectors a list of lines is for: those in the file's name or, if it has none, all."""
    named = [detector for detector in DETECTORS if detector in Path(path).name.upper()]
    return set(named or detectors) & set(detectors)


def unused_file_note(path: str | PathLike[str]) -> str:
    return f"{Path(path).name} is named for a detector which has no data, so it is not used."


def read_known_lines(
    search: Search, detectors: list[str], epoch: int, tsft: float
) -> tuple[dict[str, NDArray], list[str]]:
    """For each detector, the edges (Hz) of the narrow lines near the band, shape (lines, 2); and notes on the rest."""
    low, high = search.space.interval("freq")
    edges: dict[str, set[tuple[float, float]]] = {detector: set() for detector in detectors}
    notes = []
    for path in search.data.lines:
        file_name = Path(path).name
        served = detectors_served(path, detectors)
        near = [line for line in read_line_list(path, epoch) if low - _REACH < line.high and line.low < high + _REACH]
        narrow = [(line.low, line.high) for line in near if (line.high - line.low) * tsft <= _WIDEST_BINS]
        for detector in served:
            edges[detector].update(narrow)
        if not served:
            notes.append(unused_file_note(path))
        elif len(narrow) < len(near):
            notes.append(
                f"{file_name} lists {len(near) - len(narrow)} band(s) near the search that are wider than "
                f"{1e3 * _WIDEST_BINS / tsft:.3g} mHz. Only the narrow lines found in them are taken out: to veto the "
                "rest, give the file to `bwdask candidates --lines`."
            )
    return {detector: np.reshape(sorted(lines), (-1, 2)) for detector, lines in edges.items()}, notes
