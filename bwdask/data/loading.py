"""From a search to its data set: index the SFTs, barycentre them, and cut them into usable segments."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bwdask.data.bin_ranges import contains, describe_ranges, intersection
from bwdask.data.cleaning.cleaner import Cleaner
from bwdask.data.cleaning.known import read_known_lines
from bwdask.data.dataset import ALL_BINS, MIN_WING, DataSet, doppler_reach, sft_length_problem, slowest_orbit
from bwdask.data.geometry import DetectorStates, barycentre
from bwdask.data.overlap import can_join, joined_times, parts_of_joined, thinned
from bwdask.data.recording import Recording
from bwdask.data.segments import allowed_spans, cut_segments, segment_edges
from bwdask.data.sft_files import SftFiles
from bwdask.data.sft_index import index_sfts
from bwdask.data.simulation import SimulatedNoise, simulate_noise
from bwdask.errors import InputError
from bwdask.formats.tables import NANOSECONDS
from bwdask.physics.windows import TAPER_TOLERANCE, median_window, window_efficiency
from bwdask.search.fields import level_of
from bwdask.search.model import Search
from bwdask.search.sections import Space

# Hz beyond the Doppler band that are indexed: room for the extra bins that the F-statistic and the running median
# need, and for follow-ups that stray over the edge. A choice, not tuned.
_INDEX_MARGIN = 1.5

Source = SftFiles | SimulatedNoise


@dataclass(frozen=True)
class BarycentredSource:
    """Barycentred data that is not yet cut into segments.

    `end` is the GPS time at which the last SFT ends. `detector_states` describe the SFTs that the engines get.
    `known_lines` is as `Cleaner.known`, and the other attributes are as in `DataSet`.
    """

    recording: Recording
    end: float
    detector_states: list[DetectorStates]
    notes: list[str]
    joined: bool
    known_lines: dict[str, NDArray]
    selection: dict[str, str]


def load_dataset(search: Search, may_join: bool = True) -> DataSet:
    """A search's data set. Without `may_join`, overlapping SFTs are thinned, as a store of format 1 needs."""
    source = open_source(search)
    # Barycentring is the slow step, so the segments are laid out first, which refuses too many of them.
    epoch, end = _time_span(source)
    edges = segment_edges(search.segments, float(epoch), end, source.tsft)
    return _cut_at(edges, search, _barycentre(search, source, may_join))


def barycentre_source(search: Search, may_join: bool = True, source: Source | None = None) -> BarycentredSource:
    """The first half of `load_dataset`, for a caller that tries several segment lengths. Reads only SFT headers."""
    return _barycentre(search, source or open_source(search), may_join)


def cut_dataset(search: Search, barycentred: BarycentredSource) -> DataSet:
    """The second half of `load_dataset`: cut the data into the search's segments, and check that it covers the band."""
    recording = barycentred.recording
    edges = segment_edges(search.segments, float(recording.epoch), barycentred.end, recording.source.tsft)
    return _cut_at(edges, search, barycentred)


def indexed_band(search: Search) -> tuple[float, float]:
    """The lowest and highest frequency (Hz) whose SFT files a search indexes."""
    low, high = search.space.interval("freq")
    reach = high * doppler_reach(search.space) + _INDEX_MARGIN
    return low - reach, high + reach


def open_source(search: Search) -> Source:
    """Index a search's SFT files, or lay out its simulation."""
    if search.data.simulate:
        return simulate_noise(search.data.simulate, search.data.detectors)
    source = index_sfts(search.data.sfts, *indexed_band(search), search.data.window, search.data.detectors)
    problem = sft_length_problem(search, source.tsft)
    if problem:
        raise InputError(problem)
    return source


def _time_span(source: SftFiles | SimulatedNoise) -> tuple[int, float]:
    """The whole GPS second in which the first SFT starts, and the GPS time at which the last SFT ends."""
    first_start = min(int(times[0]) for times in source.times.values())
    last_start = max(int(times[-1]) for times in source.times.values())
    return first_start // NANOSECONDS, last_start / NANOSECONDS + source.tsft


def _barycentre(search: Search, source: SftFiles | SimulatedNoise, may_join: bool) -> BarycentredSource:
    _require_assumed_levels(search, source)
    tsft = source.tsft
    sky = (search.target.ra, search.target.dec)
    epoch, end = _time_span(source)
    span_edges = allowed_spans(search.segments).ravel() - epoch
    joined = may_join and all(can_join(times, tsft, source.taper) for times in source.times.values())

    searched_states = []
    recorded_states = {}
    notes = []
    for detector, recorded_times in source.times.items():
        times, note = _without_overlap(source, detector, joined)
        notes += note
        # A time lies inside a span if an odd number of the spans' edges come before it.
        edges_before = np.searchsorted(span_edges, (times - epoch * NANOSECONDS) / NANOSECONDS, side="right")
        times = times[edges_before % 2 == 1]
        if not times.size:
            continue
        states = barycentre(detector, times, tsft, epoch, *sky)
        searched_states.append(states)
        if joined:
            states = barycentre(detector, parts_of_joined(recorded_times, times, tsft), tsft, epoch, *sky)
        recorded_states[detector] = states
    if source.taper > TAPER_TOLERANCE and not joined:
        notes.append(f"The SFTs' window loses {1 - window_efficiency(source.taper):.0%} of a signal's power.")

    known_lines, line_notes = read_known_lines(search, list(recorded_states), epoch, tsft)
    selection = {}
    if search.data.lines:
        selection["known lines"] = _digest(known_lines.values())
    if search.segments.within:
        selection["times allowed"] = _digest(states.times for states in searched_states)
    recording = Recording(source, epoch, recorded_states, assumed=search.data.assume_sqrt_sn is not None)
    return BarycentredSource(recording, end, searched_states, notes + line_notes, joined, known_lines, selection)


def _require_assumed_levels(search: Search, source: SftFiles | SimulatedNoise) -> None:
    assumed = search.data.assume_sqrt_sn
    missing = set(source.times) - set(assumed) if isinstance(assumed, dict) else set()
    if missing:
        raise InputError(f"data.assume_sqrt_sn has no value for {', '.join(sorted(missing))}, which has data.")


def _without_overlap(source: SftFiles | SimulatedNoise, detector: str, joined: bool) -> tuple[NDArray, list[str]]:
    """The start times (GPS ns) of a detector's SFTs once they are joined or thinned, and a note if that changed any."""
    recorded = source.times[detector]
    if joined:
        times = joined_times(recorded, source.tsft, source.taper)
        return times, [f"Joined {recorded.size} overlapping {detector} SFTs into {times.size} with no window."]
    times = thinned(recorded, source.tsft)
    n_dropped = recorded.size - times.size
    if n_dropped:
        return times, [f"Dropped {n_dropped} of {recorded.size} {detector} SFTs that overlap an earlier one."]
    return times, []


def _digest(arrays: Iterable[NDArray]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _cut_at(edges: NDArray, search: Search, barycentred: BarycentredSource) -> DataSet:
    """The data set of the segments with these `edges` (GPS s), shape (segments, 2)."""
    recording = barycentred.recording
    source = recording.source
    segments, segment_notes = cut_segments(barycentred.detector_states, edges, recording.epoch)
    if not segments:
        raise InputError(
            f"No segment holds enough data for an F-statistic, which takes about an hour. The data runs from GPS "
            f"{recording.epoch} to {barycentred.end:.0f}: check the start, end and duration in [segments]."
        )
    assumed = search.data.assume_sqrt_sn
    if assumed is None:
        window = median_window(0 if barycentred.joined else source.taper)
        assumed_powers = {}
    else:
        window = 0
        assumed_powers = {name: level_of(assumed, name) ** 2 * source.tsft / 2 for name in recording.detector_states}
    orbit = slowest_orbit(search.space)
    estimates_locally = search.data.clean and assumed is None
    space = search.space if estimates_locally else None
    dataset = DataSet(
        recording=recording,
        cleaner=Cleaner(recording, search.injection, orbit, barycentred.known_lines, assumed_powers, ALL_BINS, space),
        segments=tuple(segments),
        median_window=window,
        notes=(*barycentred.notes, *segment_notes),
        joined=barycentred.joined,
        selection=barycentred.selection,
    )
    if isinstance(source, SftFiles):
        available = _available_bins(dataset, source, search.space)
        return replace(dataset, available=available, cleaner=replace(dataset.cleaner, available=available))
    # A simulation has every bin above 0 Hz, but the bins beside the band must be among them.
    lowest = (MIN_WING + window + 4) / source.tsft
    if search.space.interval("freq").low < lowest:
        raise InputError(
            f"space.freq starts too low for SFTs of {source.tsft:g} s: at least {lowest:.3g} Hz is wanted."
        )
    return dataset


def _available_bins(dataset: DataSet, source: SftFiles, space: Space) -> range:
    """The unbroken range of bins about the search's band that every SFT in use holds. Refuses a band with a gap."""
    needed = dataset.needed_bins(space)
    available = ALL_BINS
    for detector in dataset.detectors:
        times = np.concatenate([states.times for states in dataset.states_of(detector)])
        if dataset.joined:
            times = parts_of_joined(dataset.recording.detector_states[detector].times, times, dataset.tsft)
        covered = source.ranges_held_at(detector, times)
        around_band = [bins for bins in covered if contains(bins, needed)]
        if not around_band:
            raise _band_not_covered(source, detector, covered, needed)
        available = intersection(available, around_band[0])
    return available


def _band_not_covered(source: SftFiles, detector: str, covered: list[range], needed: range) -> InputError:
    """The error for `needed` bins that lie in none of the ranges that are `covered` at all times."""
    tsft = source.tsft
    middle = needed[len(needed) // 2] / tsft
    held = describe_ranges(covered, tsft, middle)
    remedy = "Narrow space.freq, or use wider SFTs."
    ever_held = source.held_ranges(detector)
    if any(contains(bins, needed) for bins in ever_held):
        held += f" at all times, and {describe_ranges(ever_held, tsft, middle)} only at some"
        remedy = "Narrow space.freq, add the missing SFT files, or leave those times out in [segments]."
    return InputError(
        f"The {detector} SFTs do not cover the band throughout: near it they hold {held}, "
        f"but {describe_ranges([needed], tsft)} is wanted (space.freq, the Doppler shifts, and the bins that the "
        f"F-statistic and running median need). {remedy}"
    )
