"""A frequency that moves over the data: when it holds, how far it goes, and whether the SFTs follow it there."""

from typing import TypeVar

from bwdask.data.dataset import DataSet
from bwdask.errors import InputError
from bwdask.search.fields import Interval
from bwdask.search.model import Search
from bwdask.search.sections import Space

AnySearch = TypeVar("AnySearch", bound=Search)
# Hz. Every band is read this much wider, and SFTs are indexed only a little beyond it.
_MOST_DRIFT = 0.5


def data_span(dataset: DataSet) -> Interval:
    """The GPS times from the start of the first SFT searched to the end of the last."""
    first = min(float(states.start[0]) for states in dataset.segments[0].detector_states)
    last = max(float(states.start[-1]) for states in dataset.segments[-1].detector_states)
    return Interval(dataset.epoch + first, dataset.epoch + last + dataset.tsft)


def with_reference_time(search: AnySearch, dataset: DataSet) -> AnySearch:
    """The search with every reference time that matters filled in: the space's is by default the data's middle."""
    space = search.space
    if space.fdot is None and not search.wandering and all(signal.is_steady for signal in search.injection):
        return search
    ref_time = sum(data_span(dataset)) / 2 if space.ref_time is None else space.ref_time
    injections = tuple(
        one if one.is_steady or one.ref_time is not None else one.model_copy(update={"ref_time": ref_time})
        for one in search.injection
    )
    return search.model_copy(update={"space": space.model_copy(update={"ref_time": ref_time}), "injection": injections})


def drift_range(space: Space, dataset: DataSet) -> Interval:
    """The furthest (Hz) that `fdot` takes a frequency down, and up, from its value at the reference time."""
    if space.fdot is None:
        return Interval(0.0, 0.0)
    assert space.ref_time is not None, "a prepared search has a reference time"
    drifts = [fdot * (time - space.ref_time) for fdot in space.interval("fdot") for time in data_span(dataset)]
    return Interval(min(0.0, *drifts), max(0.0, *drifts))


def require_band_held(space: Space, dataset: DataSet, reached: Interval) -> None:
    """Refuse a search whose frequencies move out of the SFTs' band, or too far for a band to hold."""
    own = space.interval("freq")
    if not (furthest := max(own.low - reached.low, reached.high - own.high)):
        return
    if furthest > _MOST_DRIFT:
        raise InputError(
            f"The frequency moves up to {furthest:.3g} Hz from its value at space.ref_time, but at most {_MOST_DRIFT} "
            "Hz is allowed. Give space.freq at a ref_time within the data, narrow space.fdot, or search less data."
        )
    needed, held = dataset.needed_bins(space.model_copy(update={"freq": reached})), dataset.available
    if needed[0] not in held or needed[-1] not in held:
        raise InputError(
            f"The frequency moves up to {furthest:.3g} Hz over the data, so the SFTs must hold "
            f"{needed[0] / dataset.tsft:.4f} to {needed[-1] / dataset.tsft:.4f} Hz, which they do not. "
            "Narrow space.freq, or use wider SFTs."
        )
