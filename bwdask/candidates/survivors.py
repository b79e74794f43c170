"""The candidates that passed the vetoes, as the steps after `find_candidates` take them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.templates import templates_of
from bwdask.candidates.significance import ForeignSignal, are_neighbours, louder_foreign
from bwdask.candidates.step import Step
from bwdask.data.band import BandData
from bwdask.data.subtraction import FoundSignal
from bwdask.errors import InputError
from bwdask.job import Job
from bwdask.store.reading import group_attrs, has_group, read_group


class Survivor(NamedTuple):
    """A candidate that passed the vetoes, with what `find_candidates` measured about it.

    Attributes
    ----------
    entry
        Its toplist entry. Its score is what remains once the `louder` signals are subtracted.
    false_alarm, noise_scale
        As in the group "candidates".
    louder
        The louder survivors within its reach, of its own search or of another in the campaign.
    off_source
        The loudest score of its off-source templates, and their number. None in a store that lacks them.
    """

    entry: NDArray
    false_alarm: float
    noise_scale: float = 1.0
    louder: tuple[FoundSignal, ...] = ()
    off_source: tuple[float, int] | None = None

    def band_data(self, job: Job) -> BandData:
        """The data of its band in the search that found it, without the louder survivors."""
        band = job.tiling.band_at(float(self.entry["freq"]))
        return replace(job.band_data(band), subtracted=self.louder)


def current_candidates(step: Step) -> xr.Dataset:
    """The store's candidates, which must rest on all the tiles that are done."""
    if has_group(step.path, "candidates"):
        candidates = read_group(step.path, "candidates")
        if candidates.attrs["n_tiles_done"] == group_attrs(step.path)["n_tiles_done"]:
            return candidates
    raise InputError(f"{step.path} has no candidates for its present results. Run `bwdask candidates` first.")


def segment_middles(job: Job) -> NDArray:
    """The GPS time, at the barycentre, of the middle of each segment's data."""
    return job.dataset.epoch + np.array([segment.mean_arrival for segment in job.dataset.segments])


def steady_track(job: Job, template: NDArray) -> NDArray:
    """A template's frequency (Hz) in each segment, if it does not wander."""
    return template["freq"] + template["fdot"] * (segment_middles(job) - (job.search.space.ref_time or 0))


def read_survivors(job: Job, candidates: xr.Dataset) -> dict[int, Survivor]:
    """The survivors in the group "candidates", by their numbers there."""
    numbers = np.flatnonzero(candidates["veto"].values == "")
    stored = candidates.isel(candidate=numbers)
    entries = job.statistic.from_stored(lambda name: stored[name].values)
    false_alarms = stored["false_alarm"].values.tolist()
    if "noise_scale" not in stored:
        # An earlier release measured no local noise, and subtracted nothing.
        return dict(zip(numbers.tolist(), map(Survivor, entries, false_alarms), strict=True))

    entries["score"] = stored["residual_score"].values
    tracks = stored["track"].values if "track" in stored else [steady_track(job, entry) for entry in entries]
    middles = segment_middles(job)
    signals = [
        FoundSignal.of(templates_of(entry), middles, track) for entry, track in zip(entries, tracks, strict=True)
    ]
    foreign = ForeignSignal.all_in(candidates.attrs)
    survivors = {}
    for rank, entry in enumerate(entries):
        louder = np.flatnonzero(are_neighbours(job, entry["freq"], entries["freq"][:rank]))
        survivors[int(numbers[rank])] = Survivor(
            entry,
            false_alarms[rank],
            noise_scale=float(stored["noise_scale"][rank]),
            louder=(*louder_foreign(job, entry, foreign), *(signals[other] for other in louder)),
            off_source=(float(stored["off_source_loudest"][rank]), int(stored["off_source_templates"][rank])),
        )
    return survivors
