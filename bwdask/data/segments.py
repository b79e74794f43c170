"""Cutting a search's SFTs into coherent segments."""

import numpy as np
from numpy.typing import NDArray

from bwdask.data.dataset import Segment
from bwdask.data.geometry import DetectorStates, is_well_conditioned
from bwdask.errors import InputError
from bwdask.formats.tables import read_segments
from bwdask.search.sections import Segments

# A choice, not tuned. It allows hourly segments over two years.
MAX_SEGMENTS = 20_000


def segment_edges(settings: Segments, first: float, last: float, tsft: float) -> NDArray:
    """Each segment's start and end in GPS s, shape (segments, 2), for data that runs from GPS `first` to `last`."""
    if settings.file:
        edges = read_segments(settings.file)
        _require_few_enough(len(edges))
        return edges
    assert settings.duration is not None
    start = first if settings.start is None else settings.start
    end = last if settings.end is None else settings.end
    # The last SFT may run past the end of the segment in which it starts. That must not add a segment.
    latest_start = last - tsft + 1e-3 if settings.end is None else end
    count = max(0, int(np.ceil((latest_start - start) / settings.duration)))
    _require_few_enough(count)
    boundaries = start + settings.duration * np.arange(count + 1)
    return np.column_stack([boundaries[:-1], np.minimum(boundaries[1:], end)])


def _require_few_enough(count: int) -> None:
    if count > MAX_SEGMENTS:
        raise InputError(f"Found {count:,} segments, but at most {MAX_SEGMENTS:,} are allowed. Make them longer.")


def allowed_spans(settings: Segments) -> NDArray:
    """The spans of GPS time in which the user lets an SFT start, shape (spans, 2)."""
    listed = settings.file or settings.within
    spans = read_segments(listed) if listed else np.array([[0, np.inf]])
    return np.clip(spans, settings.start or 0, settings.end or np.inf)


def cut_segments(detector_states: list[DetectorStates], edges: NDArray, epoch: int) -> tuple[list[Segment], list[str]]:
    """The segments that hold enough data for an F-statistic, and notes on what was dropped.

    An SFT belongs to the segment in which it starts. `epoch` is the GPS time from which the states count.
    """
    segments = []
    n_empty = 0
    n_too_thin = 0
    n_lone_sfts = 0
    for start, end in edges:
        pieces = []
        for states in detector_states:
            first, stop = np.searchsorted(states.start, [start - epoch, end - epoch])
            pieces.append(states[first:stop])
        # LAL's F-statistic needs at least two SFTs of each detector that takes part.
        usable = tuple(piece for piece in pieces if len(piece) > 1)
        matrices = {piece.detector: piece.antenna_matrix() for piece in usable}
        if not any(map(len, pieces)):
            n_empty += 1
        elif not usable or not is_well_conditioned(np.sum(list(matrices.values()), axis=0)):
            n_too_thin += 1
        else:
            n_lone_sfts += sum(len(piece) == 1 for piece in pieces)
            solo = tuple(detector for detector, matrix in matrices.items() if is_well_conditioned(matrix))
            segments.append(Segment(float(start), float(end), usable, solo))

    notes = []
    if n_empty or n_too_thin:
        notes.append(
            f"Dropped {n_empty + n_too_thin} of {len(edges)} segments: {n_empty} with no data, "
            f"{n_too_thin} with too little for an F-statistic."
        )
    if n_lone_sfts:
        notes.append(f"Dropped {n_lone_sfts} SFT(s) that were their detector's only one in a segment.")
    return segments, notes
