"""The lines that the user lists in `data.lines`."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bwdask.formats.tables import read_line_list
from bwdask.formats.units import DETECTORS
from bwdask.search.model import Search

# Within a listed width of up to this many bins, whatever stands out is taken for the line.
_WIDEST = 2.0
# Hz beyond the searched band from which a line can still reach it.
_REACH = 2.0


def read_known_lines(
    search: Search, detectors: list[str], epoch: int, tsft: float
) -> tuple[dict[str, NDArray], list[str]]:
    """For each detector, the edges (Hz) of the narrow lines near the band, shape (lines, 2); and notes on the rest.

    A file with detectors in its name is for those alone, and any other is for all.
    """
    known: dict[str, list[tuple[float, float]]] = {detector: [] for detector in detectors}
    (low, high), notes = search.space.interval("freq"), []
    for path in search.data.lines:
        named = [name for name in DETECTORS if name in Path(path).name.upper()] or detectors
        near = [line for line in read_line_list(path, epoch) if low - _REACH < line.high and line.low < high + _REACH]
        narrow = [(line.low, line.high) for line in near if (line.high - line.low) * tsft <= _WIDEST]
        for detector in set(named) & set(detectors):
            known[detector] += narrow
        if not set(named) & set(detectors):
            notes.append(f"{Path(path).name} is named for {', '.join(named)}, which has no data, so it is not used.")
        elif len(narrow) < len(near):
            notes.append(
                f"{Path(path).name} lists {len(near) - len(narrow)} band(s) near the search that are wider than "
                f"{1e3 * _WIDEST / tsft:.3g} mHz. Only the narrow lines found in them are taken out: to veto the "
                "rest, give the file to `bwdask candidates --lines`."
            )
    return {detector: np.reshape(sorted(set(lines)), (-1, 2)) for detector, lines in known.items()}, notes
