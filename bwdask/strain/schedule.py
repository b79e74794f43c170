"""Which SFTs to make from which strain, in portions that each become one task and one file of SFTs.

SFTs follow each other from the start of each stretch of good time. Taking the finished portions out of that time
leaves the others as they were, so a resumed command makes the same files.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from igwn_segments import segment, segmentlist

from bwdask.strain.sources import Source

# A portion has the SFTs that start in one interval of GPS time. That lasts as long as four of GWOSC's files, or as 64
# SFTs if that is longer. Both are choices, not tuned.
_PORTION_SECONDS = 4 * 4096
_PORTION_SFTS = 64


class Piece(NamedTuple):
    """The GPS times that are read from one source."""

    start: int
    end: int
    source: Source

    def within(self, start: int, end: int) -> "Piece":
        """Cut the piece down to these times. If it lies outside them, the result does not end after it starts."""
        return Piece(max(start, self.start), min(end, self.end), self.source)


class Portion(NamedTuple):
    """The strain for one file of SFTs. Each of the `stretches` is unbroken time, as pieces in order."""

    detector: str
    stretches: list[list[Piece]]


def union(lists: Iterable[Iterable[tuple[float, float]]]) -> segmentlist:
    """Return the time that any of several segment lists covers."""
    return segmentlist(segment(span) for spans in lists for span in spans).coalesce()


def _precedence(piece: Piece) -> tuple[int, int, str, str]:
    folder, _, name = piece.source.address.rpartition("/")
    return piece.start, -piece.end, name, folder


def share_out(sources: list[Source]) -> tuple[list[Piece], list[tuple[Source, Source]]]:
    """Give each second of one detector to one source: the earliest, then the longest, then the first by name.

    Returns the pieces in order of time, and each overlap as the source that is used and the source that is not.
    """
    offered = [Piece(start, end, source) for source in sources for start, end in source.contents.present]
    pieces: list[Piece] = []
    overlaps = []
    for piece in sorted(offered, key=_precedence):
        if pieces and piece.start < pieces[-1].end:
            overlaps.append((pieces[-1].source, piece.source))
            piece = piece._replace(start=pieces[-1].end)
        if piece.start < piece.end:
            pieces.append(piece)
    return pieces, overlaps


def make_portions(detector: str, pieces: list[Piece], good: segmentlist, tsft: int) -> list[Portion]:
    """Cut the `good` time, all of which the `pieces` cover, into portions. Each cut lies between two SFTs."""
    interval = max(_PORTION_SECONDS, _PORTION_SFTS * tsft)
    piece_starts = [piece.start for piece in pieces]
    stretches_by_interval = defaultdict(list)
    for good_start, good_end in good:
        all_sft_starts = range(good_start, good_end - tsft + 1, tsft)
        for number, group in groupby(all_sft_starts, lambda time: time // interval):
            sft_starts = list(group)
            start = sft_starts[0]
            end = sft_starts[-1] + tsft
            if good_end - end < tsft:
                # The remainder goes with the last SFT, in case a NaN delays the SFTs before it.
                end = good_end
            used = pieces[bisect_right(piece_starts, start) - 1 : bisect_left(piece_starts, end)]
            stretches_by_interval[number].append([piece.within(start, end) for piece in used])
    return [Portion(detector, stretches) for stretches in stretches_by_interval.values()]
