"""Before the tiles: what the cleaning takes out of a search's band, and what else is amiss with its SFTs."""

from contextlib import nullcontext

import numpy as np
import xarray as xr

from bwdask.cluster.backlog import Task
from bwdask.cluster.pool import Pool
from bwdask.console import say
from bwdask.data.cleaning.catalogue import RemovedLine
from bwdask.data.sft_files import SftFiles
from bwdask.pipeline.resumable import TaskLog
from bwdask.pipeline.survey_tasks import remarks_on, survey_block
from bwdask.store.groups import write_group
from bwdask.store.reading import group_attrs, has_group
from bwdask.store.schema import declared
from bwdask.store.writer import StoreWriter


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
    keys = [(name, sub_band) for name in data.detectors for sub_band in data.cleaner.sub_bands(needed)]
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
