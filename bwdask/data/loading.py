"""From a search to its data set: index the SFTs, barycentre them, and cut them into usable segments."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bwdask.data.dataset import MIN_WING, DataSet, Segment, fastest_orbit, sft_length_problem
from bwdask.data.geometry import Track, follow, is_well_conditioned
from bwdask.data.sft_index import SftFiles, index_sfts
from bwdask.data.simulation import SimulatedNoise, simulate_noise
from bwdask.errors import InputError
from bwdask.formats.tables import NANOSECONDS, read_segments
from bwdask.physics.windows import TAPER_TOLERANCE, median_window, window_efficiency
from bwdask.search.model import Search
from bwdask.search.sections import Segments, Space

MAX_SEGMENTS = 20_000
EARTH_SPEED = 1.06e-4
# Hz beyond the Doppler band that are indexed: room for the wings, and for follow-ups that stray over the edge.
_INDEX_MARGIN = 1.5


def _segment_edges(settings: Segments, first: float, last: float, tsft: float) -> NDArray:
    if settings.file:
        edges = read_segments(settings.file)
        count = len(edges)
    else:
        assert settings.duration is not None
        start = first if settings.start is None else settings.start
        end = last if settings.end is None else settings.end
        # The last SFT may run past the segment in which it starts, and that makes no new one.
        latest_start = last - tsft + 1e-3 if settings.end is None else end
        count = max(0, int(np.ceil((latest_start - start) / settings.duration)))
        steps = start + settings.duration * np.arange(min(count, MAX_SEGMENTS) + 1)
        edges = np.column_stack([steps[:-1], np.minimum(steps[1:], end)])
    if count > MAX_SEGMENTS:
        raise InputError(f"Found {count:,} segments, but at most {MAX_SEGMENTS:,} are allowed. Make them longer.")
    return edges


def _without_overlap(times: NDArray, tsft: float) -> NDArray:
    """Overlapping SFTs share their noise, which the F-statistic's normalisation does not allow for."""
    length = round(tsft * NANOSECONDS) - 1000
    if np.all(np.diff(times) >= length):
        return times
    kept = [int(times[0])]
    for time in times.tolist():
        if time - kept[-1] >= length:
            kept.append(time)
    return np.array(kept)


def _cut(tracks: list[Track], edges: NDArray, epoch: int, notes: list[str]) -> list[Segment]:
    segments, empty, thin, lone = [], 0, 0, 0
    for start, end in edges:
        pieces = [track[slice(*np.searchsorted(track.start, [start - epoch, end - epoch]))] for track in tracks]
        usable = tuple(piece for piece in pieces if len(piece) > 1)
        if not any(map(len, pieces)):
            empty += 1
        elif not usable or not is_well_conditioned(np.sum([piece.antenna_matrix() for piece in usable], axis=0)):
            thin += 1
        else:
            lone += sum(len(piece) == 1 for piece in pieces)
            solo = tuple(piece.detector for piece in usable if is_well_conditioned(piece.antenna_matrix()))
            segments.append(Segment(float(start), float(end), usable, solo))
    if empty or thin:
        notes.append(
            f"Dropped {empty + thin} of {len(edges)} segments: {empty} with no data, "
            f"{thin} with too little for an F-statistic."
        )
    if lone:
        notes.append(f"Dropped {lone} SFT(s) that were their detector's only one in a segment.")
    return segments


def _with_available_bins(data: DataSet, source: SftFiles, space: Space) -> DataSet:
    needed = data.needed_bins(space)
    start, stop = 1, 2**31
    for detector in data.detectors:
        times = np.concatenate([track.times for track in data.tracks_of(detector)])
        covered = source.covered_bins(detector, times, needed[len(needed) // 2])
        if needed[0] not in covered or needed[-1] not in covered:
            raise InputError(
                f"The {detector} SFTs do not cover the band throughout: they hold {source.describe_bands(detector)}, "
                f"but {needed[0] / data.tsft:.4f} to {needed[-1] / data.tsft:.4f} Hz is wanted (space.freq, the "
                "Doppler shifts, and the bins that the F-statistic and running median need). "
                "Narrow space.freq, or use wider SFTs."
            )
        start, stop = max(start, covered.start), min(stop, covered.stop)
    return replace(data, available=range(start, stop))


def _open_source(search: Search) -> SftFiles | SimulatedNoise:
    if search.data.simulate:
        return simulate_noise(search.data.simulate)
    low, high = search.space.interval("freq")
    reach = high * (EARTH_SPEED + fastest_orbit(search.space).max_speed) + _INDEX_MARGIN
    source = index_sfts(search.data.sfts, low - reach, high + reach, search.data.window)
    if problem := sft_length_problem(search, source.tsft):
        raise InputError(problem)
    return source


@dataclass(frozen=True)
class FollowedSource:
    """Barycentred data that is not yet cut into segments. `epoch` and `end` are GPS times."""

    source: SftFiles | SimulatedNoise
    epoch: int
    end: float
    tracks: list[Track]
    notes: list[str]


def follow_source(search: Search) -> FollowedSource:
    """Index and barycentre a search's data. Reads SFT headers, and no more."""
    source = _open_source(search)
    assumed = search.data.assume_sqrt_sn
    if isinstance(assumed, dict) and (missing := set(source.times) - set(assumed)):
        raise InputError(f"data.assume_sqrt_sn has no value for {', '.join(sorted(missing))}, which has data.")
    epoch = min(int(times[0]) for times in source.times.values()) // NANOSECONDS
    end = max(int(times[-1]) for times in source.times.values()) / NANOSECONDS + source.tsft
    tracks, notes = [], []
    for detector, times in source.times.items():
        kept = _without_overlap(times, source.tsft)
        if kept.size < times.size:
            notes.append(
                f"Dropped {times.size - kept.size} of {times.size} {detector} SFTs that overlap an earlier one."
            )
        tracks.append(follow(detector, kept, source.tsft, epoch, search.target.ra, search.target.dec))
    if source.taper > TAPER_TOLERANCE:
        notes.append(f"The SFTs' window loses {1 - window_efficiency(source.taper):.0%} of a signal's power.")
    return FollowedSource(source, epoch, end, tracks, notes)


def cut_dataset(search: Search, followed: FollowedSource) -> DataSet:
    """Cut data into the search's segments, drop what cannot be used, and check that the band is covered."""
    source, notes = followed.source, list(followed.notes)
    edges = _segment_edges(search.segments, float(followed.epoch), followed.end, source.tsft)
    segments = _cut(followed.tracks, edges, followed.epoch, notes)
    if not segments:
        raise InputError(
            f"No segment holds enough data for an F-statistic, which takes about an hour. The data runs from GPS "
            f"{followed.epoch} to {followed.end:.0f}: check the start, end and duration in [segments]."
        )
    window = 0 if search.data.assume_sqrt_sn is not None else median_window(source.taper)
    data = DataSet(source, followed.epoch, tuple(segments), window, tuple(notes))
    if isinstance(source, SftFiles):
        return _with_available_bins(data, source, search.space)
    if search.space.interval("freq").low < (lowest := (MIN_WING + window + 4) / source.tsft):
        raise InputError(
            f"space.freq starts too low for SFTs of {source.tsft:g} s: at least {lowest:.3g} Hz is wanted."
        )
    return data


def load_dataset(search: Search) -> DataSet:
    return cut_dataset(search, follow_source(search))
