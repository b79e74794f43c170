"""A frequency that drifts over the data: its reference time, how far it moves, and whether the SFTs cover that."""

from typing import TypeVar

from bwdask.data.bin_ranges import contains
from bwdask.data.dataset import DataSet
from bwdask.errors import InputError
from bwdask.search.fields import Interval
from bwdask.search.model import Search
from bwdask.search.sections import Space

AnySearch = TypeVar("AnySearch", bound=Search)
# The furthest (Hz) that a frequency may move. Each band is read wider by as much as it moves, so this must stay well
# within the margin by which `loading.py` indexes SFT files.
_MOST_DRIFT = 0.5


def data_span(dataset: DataSet) -> Interval:
    """The GPS times from the start of the first SFT searched to the end of the last."""
    first = min(float(states.start[0]) for states in dataset.segments[0].detector_states)
    last = max(float(states.start[-1]) for states in dataset.segments[-1].detector_states)
    return Interval(dataset.epoch + first, dataset.epoch + last + dataset.tsft)


def with_reference_time(search: AnySearch, dataset: DataSet) -> AnySearch:
    """The search, with each reference time that it needs filled in.

    The space's is by default the middle of the data, and a drifting injection's is by default the space's.
    """
    space = search.space
    if space.fdot is None and not search.wandering and all(signal.is_steady for signal in search.injection):
        return search
    ref_time = sum(data_span(dataset)) / 2 if space.ref_time is None else space.ref_time
    injections = []
    for signal in search.injection:
        needs_time = not signal.is_steady and signal.ref_time is None
        injections.append(signal.model_copy(update={"ref_time": ref_time}) if needs_time else signal)
    space = space.model_copy(update={"ref_time": ref_time})
    return search.model_copy(update={"space": space, "injection": tuple(injections)})


def drift_range(space: Space, dataset: DataSet) -> Interval:
    """The furthest (Hz) that `fdot` takes a frequency down, and up, from its value at the reference time."""
    if space.fdot is None:
        return Interval(0.0, 0.0)
    assert space.ref_time is not None, "a prepared search has a reference time"
    drifts = [fdot * (time - space.ref_time) for fdot in space.interval("fdot") for time in data_span(dataset)]
    return Interval(min(0.0, *drifts), max(0.0, *drifts))


def require_band_held(space: Space, dataset: DataSet, reached: Interval) -> None:
    """Refuse a search whose frequencies move out of the SFTs' band, or further than is allowed.

    `reached` is the range of frequency (Hz) that the search's templates pass through.
    """
    searched = space.interval("freq")
    furthest = max(searched.low - reached.low, reached.high - searched.high)
    if not furthest:
        return
    if furthest > _MOST_DRIFT:
        raise InputError(
            f"The frequency moves up to {furthest:.3g} Hz from its value at space.ref_time, but at most {_MOST_DRIFT} "
            "Hz is allowed. Give space.freq at a ref_time within the data, narrow space.fdot, or search less data."
        )
    needed = dataset.needed_bins(space.model_copy(update={"freq": reached}))
    if not contains(dataset.available, needed):
        raise InputError(
            f"The frequency moves up to {furthest:.3g} Hz over the data, so the SFTs must hold "
            f"{needed[0] / dataset.tsft:.4f} to {needed[-1] / dataset.tsft:.4f} Hz, which they do not. "
            "Narrow space.freq, or use wider SFTs."
        )
