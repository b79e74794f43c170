"""Before the tiles: what the cleaning takes out of a search's band, and what else is amiss with its SFTs."""

from contextlib import nullcontext

import xarray as xr

from bwdask.cluster.backlog import Task
from bwdask.cluster.pool import Pool
from bwdask.console import say
from bwdask.data.cleaning.catalogue import RemovedLine
from bwdask.data.sft_files import SftFiles
from bwdask.pipeline.resumable import TaskLog
from bwdask.pipeline.survey_tasks import remarks_on, survey_sub_band
from bwdask.store.groups import write_group
from bwdask.store.reading import group_attrs, has_group
from bwdask.store.schema import declared
from bwdask.store.writer import StoreWriter


def _note_remarks(pool: Pool, writer: StoreWriter, reserve: int) -> None:
    detectors = writer.job.dataset.detectors
    tasks = [[Task(detector, remarks_on, (detector,))] for detector in detectors]
    remarks = dict(pool.map(tasks, reserve, "survey"))
    notes = [note for detector in detectors for note in remarks[detector]]
    for note in notes:
        say(f"Note: {note}")
    if notes:
        stored = group_attrs(writer.path, "provenance")["notes"]
        writer.annotate("provenance", notes=list(dict.fromkeys([*stored, *notes])))


def _record_cleaning(pool: Pool, writer: StoreWriter, reserve: int) -> None:
    data = writer.job.dataset
    needed = data.needed_bins(writer.job.search.space)
    keys = [(detector, sub_band) for detector in data.detectors for sub_band in data.cleaner.sub_bands(needed)]
    tasks = [[Task(key, survey_sub_band, key)] for key in keys]
    log = TaskLog(writer.path / ".cleaning.unfinished")
    results = log.compute(tasks, "sub-bands cleaned", lambda: nullcontext(pool), reserve, "cleaning")
    lines = []
    # For each detector, the most SFTs with a narrow glitch at any one frequency.
    glitches = dict.fromkeys(data.detectors, 0)
    for (detector, _), (removed, n_glitched) in results.items():
        glitches[detector] = max(glitches[detector], n_glitched)
        for line in map(RemovedLine._make, removed):
            if needed.start <= line.freq_high * data.tsft and line.freq_low * data.tsft <= needed.stop:
                lines.append(line)
    lines.sort(key=lambda line: line.freq_low)
    columns = {name: [getattr(line, name) for line in lines] for name in RemovedLine._fields}
    write_group(writer.path, "cleaning", xr.Dataset(declared("line", **columns), attrs={"glitches": glitches}))
    log.discard()
    say(
        f"Cleaning takes out {len(lines):,} line(s) in and near the band, "
        f"and narrow glitches in up to {sum(glitches.values()):,} SFT(s) at any one frequency."
    )


def survey(pool: Pool, writer: StoreWriter) -> None:
    """Record in the store what is done to the data, unless an earlier run has."""
    job = writer.job
    n_tiles_left = writer.status.size - writer.n_done
    if not writer.n_done and isinstance(job.dataset.source, SftFiles) and not job.dataset.recording.assumed:
        _note_remarks(pool, writer, n_tiles_left)
    if job.search.data.clean and not has_group(writer.path, "cleaning"):
        _record_cleaning(pool, writer, n_tiles_left)
