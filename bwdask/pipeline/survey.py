"""Before the tiles: what the cleaning takes out of a search's band, and what else is amiss with its SFTs."""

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
from bwdask.store.reading import group_attrs, has_group
from bwdask.store.schema import declared
from bwdask.store.writer import StoreWriter

_SFTS_AT_ONCE, _LEAKAGE_BINS = 2000, 100


def _count_empty(job: Job, detector: str) -> int:
    """Gating empties an SFT at all frequencies, so one band tells."""
    data, band = job.dataset, job.band_data(job.tiling.n_bands // 2)
    track, bins = data.recording.tracks[detector], band.held_bins(data.segments[0])
    parts = (track[first : first + _SFTS_AT_ONCE] for first in range(0, len(track), _SFTS_AT_ONCE))
    return sum(int(data.recording.read(part, bins, ())[1].sum()) for part in parts)


def remarks_on(job: Job, detector: str) -> list[str]:
    """What the user should know of a detector's SFTs, beyond their headers."""
    data, remarks = job.dataset, []
    if count := _count_empty(job, detector):
        remarks.append(f"{count:,} {detector} SFT(s) are empty or nearly so, as gating leaves them, and get no weight.")
    if job.search.data.clean:
        return remarks
    needed = data.needed_bins(job.search.space)
    parts = [needed[first:][:_LEAKAGE_BINS] for first in range(0, len(needed) - _LEAKAGE_BINS + 1, _LEAKAGE_BINS // 2)]
    ratios = np.array([data.recording.leakage(detector, part) for part in parts])
    if (leaky := np.flatnonzero(ratios > 2)).size:
        low, high = parts[leaky[0]].start / data.tsft, parts[leaky[-1]].stop / data.tsft
        remarks.append(
            f"Loud lines in {detector} leak above the noise, by up to {np.sqrt(ratios.max()):.2g} times, in "
            f"{leaky.size / len(parts):.0%} of the band, between {low:.2f} and {high:.2f} Hz. They may hide a signal "
            "there: set data.clean = true."
        )
    return remarks


def survey_block(job: Job, detector: str, block: int) -> tuple[list[RemovedLine], int]:
    return removed_lines(job.dataset.cleaner, detector, block), glitched_sfts(job.dataset.cleaner, detector, block)


def _note_remarks(pool: Pool, writer: StoreWriter, reserve: int) -> None:
    data = writer.job.dataset
    remarks = dict(pool.map(([Task(name, remarks_on, (name,))] for name in data.detectors), reserve))
    notes = [note for name in data.detectors for note in remarks[name]]
    for note in notes:
        say(f"Note: {note}")
    if notes:
        stored = group_attrs(writer.path, "provenance")["notes"]
        writer.annotate("provenance", notes=list(dict.fromkeys([*stored, *notes])))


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
        _note_remarks(pool, writer, reserve)
    if job.search.data.clean and not has_group(writer.path, "cleaning"):
        _record_cleaning(pool, writer, reserve)
