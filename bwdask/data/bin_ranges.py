"""Ranges of SFT bins: their overlaps and unions, and their description in Hz."""

from collections.abc import Iterable, Sequence

# A message lists at most this many ranges, to stay readable.
_MOST_LISTED = 5


def intersection(first: range, second: range) -> range:
    """The bins that lie in both ranges. The result may be empty."""
    return range(max(first.start, second.start), min(first.stop, second.stop))


def contains(whole: range, part: range) -> bool:
    """Whether every bin of `part` lies in `whole`."""
    return whole.start <= part.start and part.stop <= whole.stop


def position_in(whole: range, part: range) -> slice:
    """The slice that takes the bins of `part` from an array with an entry for each bin of `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def merged(ranges: Iterable[range]) -> list[range]:
    """The union of the ranges, as unbroken ranges in rising order."""
    union: list[range] = []
    for bins in sorted(ranges, key=lambda bins: bins.start):
        if union and bins.start <= union[-1].stop:
            union[-1] = range(union[-1].start, max(union[-1].stop, bins.stop))
        else:
            union.append(bins)
    return union


def common_ranges(first: Sequence[range], second: Sequence[range]) -> list[range]:
    """The bins that two sorted lists of separate ranges share, as such a list."""
    overlaps = (intersection(ours, theirs) for ours in first for theirs in second)
    return [bins for bins in overlaps if bins]


def describe_ranges(ranges: Sequence[range], tsft: float, near: float = 0.0) -> str:
    """Sorted, separate ranges in words, such as "99.4000 to 100.5958 Hz and 102.0000 to 103.0000 Hz".

    Of a long list, only the ranges nearest to the frequency `near` (Hz) are given, and the others are counted.
    """

    def distance(bins: range) -> float:
        return max(bins.start - near * tsft, near * tsft - bins.stop)

    nearest = sorted(ranges, key=distance)[:_MOST_LISTED]
    nearest.sort(key=lambda bins: bins.start)
    parts = [f"{bins[0] / tsft:.4f} to {bins[-1] / tsft:.4f} Hz" for bins in nearest]
    if len(ranges) > len(nearest):
        parts.append(f"{len(ranges) - len(nearest):,} more separate range(s)")
    if len(parts) < 2:
        return parts[0] if parts else "no frequency"
    return f"{', '.join(parts[:-1])} and {parts[-1]}"
