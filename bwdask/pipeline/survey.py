"""Before the tiles: what the cleaning takes out of a search's band, and the SFTs that are left out as empty."""

from contextlib import nullcontext

import numpy as np
import xarray as xr

from bwdask.cluster.backlog import Task
from bwdask.cluster.pool import Pool
from bwdask.console import say
from bwdask.data.cleaning.catalogue import RemovedLine, glitched_sfts, removed_lines
from bwdask.data.sft_index import SftFiles
from bwdask.job import Job
from bwdask.pipeline.resumable import TaskLog
from bwdask.store.groups import write_group
from bwdask.store.reading import has_group
from bwdask.store.schema import declared
from bwdask.store.writer import StoreWriter

_SFTS_AT_ONCE = 2000


def count_empty(job: Job, detector: str) -> int:
    """Gating empties an SFT at all frequencies, so one band tells."""
    data, band = job.dataset, job.band_data(job.tiling.n_bands // 2)
    track, bins = data.recording.tracks[detector], band.held_bins(data.segments[0])
    parts = (track[first : first + _SFTS_AT_ONCE] for first in range(0, len(track), _SFTS_AT_ONCE))
    return sum(int(data.recording.read(part, bins, ())[1].sum()) for part in parts)


def survey_block(job: Job, detector: str, block: int) -> tuple[list[RemovedLine], int]:
    return removed_lines(job.dataset.cleaner, detector, block), glitched_sfts(job.dataset.cleaner, detector, block)


def _note_empty_sfts(pool: Pool, writer: StoreWriter, reserve: int) -> None:
    data = writer.job.dataset
    counts = dict(pool.map(([Task(name, count_empty, (name,))] for name in data.detectors), reserve))
    notes = [
        f"{counts[name]:,} {name} SFT(s) are empty or nearly so, as gating leaves them, and get no weight."
        for name in data.detectors
        if counts[name]
    ]
    for note in notes:
        say(f"Note: {note}")
    if notes:
        writer.annotate("provenance", notes=[*data.notes, *notes])


def _record_cleaning(pool: Pool, writer: StoreWriter, reserve: int) -> None:
    data, log = writer.job.dataset, TaskLog(writer.path / ".cleaning.unfinished")
    needed = data.needed_bins(writer.job.search.space)
    keys = [(name, block) for name in data.detectors for block in data.cleaner.blocks(needed)]
    tasks = ([Task(key, survey_block, key)] for key in keys)
    found = log.compute(tasks, "blocks cleaned", lambda: nullcontext(pool), reserve)
    lines = [RemovedLine(*line) for key in keys for line in found[key][0]]
    lines = [
        line
        for line in lines
        if needed.start <= line.freq_high * data.tsft and line.freq_low * data.tsft <= needed.stop
    ]
    lines.sort(key=lambda line: line.freq_low)
    columns = {name: [getattr(line, name) for line in lines] for name in RemovedLine._fields}
    glitches = {name: max(found[key][1] for key in keys if key[0] == name) for name in data.detectors}
    write_group(writer.path, "cleaning", xr.Dataset(declared("line", **columns), attrs={"glitches": glitches}))
    log.discard()
    say(
        f"Cleaning takes out {len(lines):,} line(s) in and near the band, "
        f"and narrow glitches in up to {int(np.sum(list(glitches.values()))):,} SFT(s) at any one frequency."
    )


def survey(pool: Pool, writer: StoreWriter) -> None:
    """Record in the store what is done to the data, unless an earlier run has."""
    job, reserve = writer.job, writer.status.size - writer.n_done
    if not writer.n_done and isinstance(job.dataset.source, SftFiles) and not job.dataset.recording.assumed:
        _note_empty_sfts(pool, writer, reserve)
    if job.search.data.clean and not has_group(writer.path, "cleaning"):
        _record_cleaning(pool, writer, reserve)
