"""From the bands' toplists to a short list of candidates, each with its vetoes."""

from collections.abc import Sequence
from os import PathLike

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.metric import AXES
from bwdask.bank.sheet import TEMPLATE
from bwdask.candidates.hiding import hidden_ranges, hiding_remark
from bwdask.candidates.noise import measure_noise
from bwdask.candidates.sifting import sift
from bwdask.candidates.statistics import describe, evaluate_all
from bwdask.candidates.step import Step, open_step
from bwdask.cluster.launch import Client, Resources
from bwdask.console import warn
from bwdask.data.dataset import doppler_reach
from bwdask.errors import InputError
from bwdask.formats.arguments import Probability, UserFiles, UserPath
from bwdask.formats.tables import Line, read_line_list
from bwdask.job import Job
from bwdask.search.fields import Interval
from bwdask.store.reading import StorePath, group_attrs, has_group
from bwdask.store.schema import declared
from bwdask.toplist.ranking import SUM2F

FALSE_ALARM = 0.05
LEADING = 5
# The slices reach this far in the root of the metric mismatch.
_SLICE = np.linspace(-3, 3, 41)


def _sliced(job: Job) -> list[str]:
    """A tracked frequency has no slice: its paths take up an offset."""
    return [name for name in TEMPLATE if AXES.index(name) in job.tiling.region.axes]


def _slices(job: Job, template: NDArray) -> tuple[NDArray, NDArray]:
    """Offsets along each searched parameter, and the templates there. Period and fdot turn about the data's middle."""
    region, offsets, templates = job.tiling.region, [], []
    for name in _sliced(job):
        direction = np.eye(SUM2F)[TEMPLATE.index(name)]
        if name == "period" and region.space.width("tasc"):
            direction[TEMPLATE.index("tasc")] = -region.lever / template[2]
        if name == "fdot" and region.space.width("freq"):
            direction[0] = (region.space.ref_time or 0) - region.space.centre("tasc") - region.lever
        probe = 1e-3 * max(region.space.width(name), 1e-3 if name == "tasc" else 0)
        unit = probe / np.sqrt(region.mismatch(template, template + probe * direction))
        # A parameter that the data hardly resolves is shown over its searched range.
        offsets.append(_SLICE * min(unit, region.space.width(name), 0.3 * template[1] if name == "asini" else np.inf))
        templates.append(template + offsets[-1][:, None] * direction)
    return np.reshape(offsets, (-1, _SLICE.size)), np.reshape(templates, (-1, SUM2F))


def noteworthy(found: xr.Dataset) -> NDArray:
    """The numbers of the survivors, then of the vetoed candidates."""
    return np.argsort(found["veto"].values != "", kind="stable")


def lines_near(job: Job, lines: Sequence[Line], low: float, high: float) -> list[Line]:
    """The lines that a template from `low` to `high` Hz could touch."""
    reach = 2 * high * doppler_reach(job.search.space) + 1 / job.dataset.longest_span
    low, high = job.reached(Interval(low, high))
    return [line for line in lines if line.high >= low - reach and line.low <= high + reach]


def _read_lines(job: Job, files: Sequence[str | PathLike[str]]) -> list[Line]:
    listed = [line for path in files for line in read_line_list(path, job.dataset.epoch)]
    return lines_near(job, listed, *job.search.space.interval("freq"))


def lines_vetoed(step: Step) -> list[Line]:
    """The known lines that the stored candidates were vetoed by."""
    attrs = group_attrs(step.path, "candidates") if has_group(step.path, "candidates") else {"known_lines": []}
    # The first release kept only the names of the files.
    return (
        [Line(*line) for line in attrs["known_lines"]]
        if "known_lines" in attrs
        else _read_lines(step.job, attrs["line_files"])
    )


def _add_slices(step: Step, found: xr.Dataset, entries: NDArray) -> None:
    job, bands = step.job, found["band"].values
    names = _sliced(job)
    leading = noteworthy(found)[:LEADING]
    offsets, sums = (np.full((leading.size, len(names), _SLICE.size), np.nan) for _ in range(2))
    if offsets.size:
        offsets[:], templates = map(np.array, zip(*(_slices(job, entries[i, :SUM2F]) for i in leading), strict=True))
        values = evaluate_all(step, np.repeat(bands[leading], templates.shape[1]), templates.reshape(-1, SUM2F))
        sums[:] = values.scores[:, 0].reshape(sums.shape)
    found.update(declared(("leading", "parameter", "step"), slice_offset=offsets, slice_sum2F=sums))
    found.attrs |= {"leading": leading.tolist(), "slice_parameters": names}


def find_candidates(
    store: StorePath,
    client: Client | None = None,
    *,
    lines: UserFiles = (),
    false_alarm: Probability = FALSE_ALARM,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Cluster the outliers and apply the vetoes. Saves the groups "candidates", which it returns, "noise" and "hidden".

    An outlier is a template that noise would match, anywhere in the search, with a probability below
    `false_alarm`. `lines` are files of known lines. A vetoed candidate stays, with the reason in `veto`.
    """
    if not 0 < false_alarm < 1:
        raise InputError(f"Found false_alarm = {false_alarm}, but a probability above 0 and below 1 is wanted.")
    files = [lines] if isinstance(lines, str | PathLike) else list(lines)
    with open_step(store, "candidates", Resources(client, cluster, workers)) as step:
        job, noise = step.job, measure_noise(step.path)
        listed = _read_lines(job, files)
        sifted = sift(step, noise, false_alarm, listed)
        entries, bands = sifted.outliers.entries[sifted.centres], sifted.outliers.bands[sifted.centres]
        found = describe("candidate", job, noise, bands, entries, evaluate_all(step, bands, entries))
        members = np.bincount(sifted.owners, minlength=len(entries))
        found.update(declared("candidate", members=members, disturbed=noise.disturbed[bands], veto=sifted.vetoes))
        hidden = hidden_ranges(job, sifted)
        remark = hiding_remark(hidden, job.search.data.clean, bool(sifted.artefact.any()))
        found.attrs |= {"false_alarm": false_alarm, "line_files": [str(path) for path in files]}
        found.attrs |= {"known_lines": [list(line) for line in listed], "hidden": remark}
        _add_slices(step, found, entries)
        step.save(noise.as_dataset(), "noise")
        step.save(hidden, "hidden")
        if remark:
            warn(remark)
        return step.save(found)
