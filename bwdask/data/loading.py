"""From a search to its data set: index the SFTs, barycentre them, and cut them into usable segments."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bwdask.data.cleaning.cleaner import Cleaner
from bwdask.data.cleaning.known import read_known_lines
from bwdask.data.dataset import ALL_BINS, MIN_WING, DataSet, Segment, doppler_reach, sft_length_problem, slowest_orbit
from bwdask.data.geometry import DetectorStates, barycentre, is_well_conditioned
from bwdask.data.overlap import can_join, joined_times, overlapping, thinned
from bwdask.data.recording import Recording
from bwdask.data.sft_index import SftFiles, index_sfts
from bwdask.data.simulation import SimulatedNoise, simulate_noise
from bwdask.errors import InputError
from bwdask.formats.tables import NANOSECONDS, read_segments
from bwdask.physics.windows import TAPER_TOLERANCE, median_window, window_efficiency
from bwdask.search.fields import level_of
from bwdask.search.model import Search
from bwdask.search.sections import Segments, Space

MAX_SEGMENTS = 20_000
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


def _cut(detector_states: list[DetectorStates], edges: NDArray, epoch: int, notes: list[str]) -> list[Segment]:
    segments, empty, thin, lone = [], 0, 0, 0
    for start, end in edges:
        pieces = [
            states[slice(*np.searchsorted(states.start, [start - epoch, end - epoch]))] for states in detector_states
        ]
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
        times = np.concatenate([states.times for states in data.states_of(detector)])
        if data.joined:
            recorded = data.recording.detector_states[detector].times
            times = recorded[np.unique(overlapping(recorded, times, data.tsft)[1])]
        covered = source.covered_bins(detector, times, needed[len(needed) // 2])
        if needed[0] not in covered or needed[-1] not in covered:
            raise InputError(
                f"The {detector} SFTs do not cover the band throughout: they hold {source.describe_bands(detector)}, "
                f"but {needed[0] / data.tsft:.4f} to {needed[-1] / data.tsft:.4f} Hz is wanted (space.freq, the "
                "Doppler shifts, and the bins that the F-statistic and running median need). "
                "Narrow space.freq, or use wider SFTs."
            )
        start, stop = max(start, covered.start), min(stop, covered.stop)
    return replace(data, available=range(start, stop), cleaner=replace(data.cleaner, available=range(start, stop)))


def indexed_band(search: Search) -> tuple[float, float]:
    """The frequencies (Hz) whose SFT files a search indexes."""
    low, high = search.space.interval("freq")
    reach = high * doppler_reach(search.space) + _INDEX_MARGIN
    return low - reach, high + reach


def _open_source(search: Search) -> SftFiles | SimulatedNoise:
    if search.data.simulate:
        return simulate_noise(search.data.simulate)
    source = index_sfts(search.data.sfts, *indexed_band(search), search.data.window)
    if problem := sft_length_problem(search, source.tsft):
        raise InputError(problem)
    return source


@dataclass(frozen=True)
class BarycentredSource:
    """Barycentred data that is not yet cut into segments. `end` is a GPS time. The rest is as in `DataSet`."""

    recording: Recording
    end: float
    detector_states: list[DetectorStates]
    notes: list[str]
    joined: bool
    known_lines: dict[str, NDArray]
    selection: dict[str, str]


def _allowed_spans(settings: Segments) -> NDArray:
    """The GPS times in which the user lets an SFT start, shape (spans, 2)."""
    listed = settings.file or settings.within
    spans = read_segments(listed) if listed else np.array([[0, np.inf]])
    return np.clip(spans, settings.start or 0, settings.end or np.inf)


def _digest(arrays: Iterable[NDArray]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def barycentre_source(search: Search, may_join: bool = True) -> BarycentredSource:
    """Index and barycentre the data that a search may use. Reads SFT headers, and no more."""
    source, assumed = _open_source(search), search.data.assume_sqrt_sn
    if isinstance(assumed, dict) and (missing := set(source.times) - set(assumed)):
        raise InputError(f"data.assume_sqrt_sn has no value for {', '.join(sorted(missing))}, which has data.")
    tsft, taper, target = source.tsft, source.taper, search.target
    epoch = min(int(times[0]) for times in source.times.values()) // NANOSECONDS
    end = max(int(times[-1]) for times in source.times.values()) / NANOSECONDS + tsft
    edges = _allowed_spans(search.segments).ravel() - epoch
    joined = may_join and all(can_join(times, tsft, taper) for times in source.times.values())
    detector_states, recorded, notes = [], {}, []
    for detector, times in source.times.items():
        kept = joined_times(times, tsft, taper) if joined else thinned(times, tsft)
        if joined:
            notes.append(f"Joined {times.size} overlapping {detector} SFTs into {kept.size} with no window.")
        elif kept.size < times.size:
            notes.append(
                f"Dropped {times.size - kept.size} of {times.size} {detector} SFTs that overlap an earlier one."
            )
        kept = kept[np.searchsorted(edges, (kept - epoch * NANOSECONDS) / NANOSECONDS, side="right") % 2 == 1]
        if kept.size:
            detector_states.append(barycentre(detector, kept, tsft, epoch, target.ra, target.dec))
            parts = times[np.unique(overlapping(times, kept, tsft)[1])] if joined else None
            recorded[detector] = (
                detector_states[-1]
                if parts is None
                else barycentre(detector, parts, tsft, epoch, target.ra, target.dec)
            )
    if taper > TAPER_TOLERANCE and not joined:
        notes.append(f"The SFTs' window loses {1 - window_efficiency(taper):.0%} of a signal's power.")
    known, remarks = read_known_lines(search, list(recorded), epoch, tsft)
    selection = {"known lines": _digest(known.values())} if search.data.lines else {}
    if search.segments.within:
        selection["times allowed"] = _digest(states.times for states in detector_states)
    recording = Recording(source, epoch, recorded, assumed is not None)
    return BarycentredSource(recording, end, detector_states, notes + remarks, joined, known, selection)


def cut_dataset(search: Search, barycentred: BarycentredSource) -> DataSet:
    """Cut data into the search's segments, drop what cannot be used, and check that the band is covered."""
    recording, notes, assumed = barycentred.recording, list(barycentred.notes), search.data.assume_sqrt_sn
    source, epoch = recording.source, recording.epoch
    edges = _segment_edges(search.segments, float(epoch), barycentred.end, source.tsft)
    segments = _cut(barycentred.detector_states, edges, epoch, notes)
    if not segments:
        raise InputError(
            f"No segment holds enough data for an F-statistic, which takes about an hour. The data runs from GPS "
            f"{epoch} to {barycentred.end:.0f}: check the start, end and duration in [segments]."
        )
    window = 0 if assumed is not None else median_window(0 if barycentred.joined else source.taper)
    powers = (
        {name: level_of(assumed, name) ** 2 * source.tsft / 2 for name in recording.detector_states} if assumed else {}
    )
    cleaner = Cleaner(
        recording, search.injection, slowest_orbit(search.space), barycentred.known_lines, powers, ALL_BINS
    )
    data = DataSet(recording, cleaner, tuple(segments), window, tuple(notes), barycentred.joined, barycentred.selection)
    if isinstance(source, SftFiles):
        return _with_available_bins(data, source, search.space)
    if search.space.interval("freq").low < (lowest := (MIN_WING + window + 4) / source.tsft):
        raise InputError(
            f"space.freq starts too low for SFTs of {source.tsft:g} s: at least {lowest:.3g} Hz is wanted."
        )
    return data


def load_dataset(search: Search, may_join: bool = True) -> DataSet:
    """Without `may_join`, overlapping SFTs are thinned, as they are for a store of format 1."""
    return cut_dataset(search, barycentre_source(search, may_join))
