"""Which SFTs to make from which files, in blocks that each become one task and one SFT file.

SFTs follow each other from the start of each stretch of good time. Taking finished blocks out of that time leaves
the others as they were, so a resumed command makes the same files.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from igwn_segments import segment, segmentlist

from bwdask.strain.sources import Source

_BLOCK_SECONDS, _BLOCK_SFTS = 2**14, 64


class Piece(NamedTuple):
    """GPS times that are read from one file."""

    start: int
    end: int
    source: Source


class Block(NamedTuple):
    """Each of the `stretches` is unbroken time, in order."""

    detector: str
    stretches: list[list[Piece]]


def union(lists: Iterable[Iterable[segment]]) -> segmentlist:
    return segmentlist(segment(span) for spans in lists for span in spans).coalesce()


def share_out(sources: list[Source]) -> tuple[list[Piece], list[tuple[Source, Source]]]:
    """Give each second of one detector to one file: the earliest, then the longest, then the first by name.

    Returns the pieces in order, and the pairs of files that overlap.
    """
    offers = [Piece(start, end, source) for source in sources for start, end in source.contents.present]
    offers.sort(key=lambda offer: (offer.start, -offer.end, offer.source.address.rpartition("/")[::-1]))
    pieces: list[Piece] = []
    overlaps = []
    for offer in offers:
        if pieces and offer.start < pieces[-1].end:
            overlaps.append((pieces[-1].source, offer.source))
            offer = offer._replace(start=pieces[-1].end)
        if offer.start < offer.end:
            pieces.append(offer)
    return pieces, overlaps


def make_blocks(detector: str, pieces: list[Piece], good: segmentlist, tsft: int) -> list[Block]:
    """Cut `good` time, all of which the `pieces` cover, between SFTs."""
    length, starts = max(_BLOCK_SECONDS, _BLOCK_SFTS * tsft), [piece.start for piece in pieces]
    blocks = defaultdict(list)
    for first, last in good:
        for number, slots in groupby(range(first, last - tsft + 1, tsft), lambda slot: slot // length):
            times = list(slots)
            # The remainder goes with the last SFT, in case a NaN shifts those before it.
            start, end = times[0], times[-1] + tsft if times[-1] + 2 * tsft <= last else last
            used = pieces[bisect_right(starts, start) - 1 : bisect_left(starts, end)]
            blocks[number].append([Piece(max(start, one.start), min(end, one.end), one.source) for one in used])
    return [Block(detector, stretches) for stretches in blocks.values()]
