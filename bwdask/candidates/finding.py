"""From the bands' toplists to a short list of candidates, each with its vetoes."""

from collections.abc import Sequence
from os import PathLike

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.metric import AXES
from bwdask.candidates.clustering import cluster as cluster_entries
from bwdask.candidates.noise import NoiseModel, measure_noise
from bwdask.candidates.statistics import describe, evaluate_all
from bwdask.candidates.step import Step, open_step
from bwdask.candidates.vetoes import KnownLines, few_segments, one_detector
from bwdask.cluster.launch import Client, Resources
from bwdask.errors import InputError
from bwdask.formats.tables import read_line_list
from bwdask.job import Job
from bwdask.search.sections import PARAMETERS
from bwdask.store.band_toplists import read_band_toplists
from bwdask.store.reading import StorePath
from bwdask.store.schema import declared
from bwdask.toplist.ranking import SUM2F

LEADING = 5
# The slices reach this far in the root of the metric mismatch.
_SLICE = np.linspace(-3, 3, 41)
_BANDS_AT_ONCE = 500


def _outliers(step: Step, noise: NoiseModel, false_alarm: float) -> tuple[NDArray, NDArray]:
    """The band toplists' entries that are this unlikely in the whole search, and their bands."""
    threshold, ranking = noise.level(false_alarm, whole_search=True), step.job.ranking
    loud = np.flatnonzero(noise.loudest >= threshold)
    entries, bands = [ranking.empty()], [np.empty(0, int)]
    for some in (loud[first : first + _BANDS_AT_ONCE] for first in range(0, loud.size, _BANDS_AT_ONCE)):
        for band, toplist in zip(some, read_band_toplists(step.path, ranking.columns, some), strict=True):
            entries.append(toplist[toplist[:, SUM2F] >= threshold[band]])
            bands.append(np.full(len(entries[-1]), band))
    return np.concatenate(entries), np.concatenate(bands)


def _slices(job: Job, template: NDArray) -> tuple[NDArray, NDArray]:
    """Offsets along each searched parameter, and the templates there. The period turns about the middle of the data."""
    region, offsets, templates = job.tiling.region, [], []
    for name in (name for name in PARAMETERS if AXES.index(name) in region.axes):
        direction = np.eye(SUM2F)[PARAMETERS.index(name)]
        if name == "period" and region.space.width("tasc"):
            direction[PARAMETERS.index("tasc")] = -region.lever / template[2]
        probe = 1e-3 * max(region.space.width(name), 1e-3 if name == "tasc" else 0)
        unit = probe / np.sqrt(region.mismatch(template, template + probe * direction))
        # A parameter that the data hardly resolves is shown over its searched range.
        offsets.append(_SLICE * min(unit, region.space.width(name), 0.3 * template[1] if name == "asini" else np.inf))
        templates.append(template + offsets[-1][:, None] * direction)
    return np.reshape(offsets, (-1, _SLICE.size)), np.reshape(templates, (-1, SUM2F))


def noteworthy(found: xr.Dataset) -> NDArray:
    """The survivors, then each band's loudest vetoed candidate: one artefact makes many, all much alike."""
    vetoed = np.flatnonzero(found["veto"].values != "")
    loudest = vetoed[np.unique(found["band"].values[vetoed], return_index=True)[1]]
    return np.append(np.flatnonzero(found["veto"].values == ""), np.sort(loudest))


def _add_slices(step: Step, found: xr.Dataset, entries: NDArray) -> None:
    job, bands = step.job, found["band"].values
    names = [name for name in PARAMETERS if AXES.index(name) in job.tiling.region.axes]
    leading = noteworthy(found)[:LEADING]
    offsets, sums = (np.full((leading.size, len(names), _SLICE.size), np.nan) for _ in range(2))
    if offsets.size:
        offsets[:], templates = map(np.array, zip(*(_slices(job, entries[i, :SUM2F]) for i in leading), strict=True))
        values, _ = evaluate_all(step, np.repeat(bands[leading], templates.shape[1]), templates.reshape(-1, SUM2F))
        sums[:] = values[..., 0].sum(axis=1).reshape(sums.shape)
    found.update(declared(("leading", "parameter", "step"), slice_offset=offsets, slice_sum2F=sums))
    found.attrs |= {"leading": leading.tolist(), "slice_parameters": names}


def find_candidates(
    store: StorePath,
    client: Client | None = None,
    *,
    lines: str | PathLike[str] | Sequence[str | PathLike[str]] = (),
    false_alarm: float = 0.05,
    workers: int | None = None,
    cluster: str | PathLike[str] | None = None,
) -> xr.Dataset:
    """Cluster the outliers and apply the vetoes. Saves the groups "candidates" and "noise", and returns the first.

    An outlier is a template that noise would match, anywhere in the search, with a probability below
    `false_alarm`. `lines` are files of known lines. A vetoed candidate stays, with the reason in `veto`.
    """
    if not 0 < false_alarm < 1:
        raise InputError(f"Found false_alarm = {false_alarm}, but a probability above 0 and below 1 is wanted.")
    files = [lines] if isinstance(lines, str | PathLike) else list(lines)
    with open_step(store, "candidates", Resources(client, cluster, workers)) as step:
        job, noise = step.job, measure_noise(step.path)
        listed = [line for path in files for line in read_line_list(path, job.dataset.epoch)]
        entries, bands = _outliers(step, noise, false_alarm)
        span = job.dataset.segments[-1].last_arrival - job.dataset.segments[0].first_arrival
        centres, members = cluster_entries(job.tiling.region, span, entries, noise.level(0.01)[bands])
        entries, bands = entries[centres], bands[centres]
        values, sensitivities = evaluate_all(step, bands, entries)
        known, vetoes = KnownLines(listed, job.dataset), []
        for entry, own, sensitivity in zip(entries, values, sensitivities, strict=True):
            reasons = (known(entry), one_detector(own, job.dataset.detectors), few_segments(own, sensitivity))
            vetoes.append("; ".join(filter(None, reasons)))
        found = describe("candidate", job, noise, bands, entries, values)
        found.update(declared("candidate", members=members, disturbed=noise.disturbed[bands], veto=vetoes))
        found.attrs |= {"false_alarm": false_alarm, "line_files": [str(path) for path in files]}
        _add_slices(step, found, entries)
        step.save(noise.as_dataset(), "noise")
        return step.save(found)
