"""Reading SFT files' headers and verifying their checksums, on the workers. What they find is remembered."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing
from typing import Any

from bwdask.cluster.backlog import Task
from bwdask.cluster.pool import Pool
from bwdask.console import say, warn
from bwdask.data.loading import indexed_band
from bwdask.data.sft_files import SftFiles
from bwdask.data.sft_index import unscanned
from bwdask.data.sft_memory import SftMemory, Stamp
from bwdask.formats import sft
from bwdask.monitor.terminal import counted
from bwdask.pipeline.sft_tasks import Files, scan_files, verify_files
from bwdask.search.model import Search
from bwdask.store.reading import group_attrs
from bwdask.store.writer import StoreWriter

# All are choices. The driver reads the headers of this many files, or bytes of files, sooner than workers could start.
_FEW_FILES = 2000
_FEW_BYTES = 10e9
# It verifies this many bytes itself, if the workers cannot: about a minute's reading.
_MOST_VERIFIED_HERE = 10e9
# The files are shared out among at least this many tasks, each within the two limits.
_FEWEST_TASKS = 256
_FILES_A_TASK = 200
_BYTES_A_TASK = 2e9


def _total_bytes(files: Files) -> int:
    return sum(stamp.size for stamp in files.values())


def _in_batches(files: Files) -> list[Files]:
    most_files = min(_FILES_A_TASK, len(files) // _FEWEST_TASKS + 1)
    batches: list[Files] = []
    batch_bytes = 0
    for path, stamp in files.items():
        if not batches or len(batches[-1]) == most_files or batch_bytes > _BYTES_A_TASK:
            batches.append({})
            batch_bytes = 0
        batches[-1][path] = stamp
        batch_bytes += stamp.size
    return batches


def _on_workers(
    pool: Pool, function: Callable[..., dict], files: Files, what: str, *arguments: float, reserve: int = 0
) -> Iterator[tuple[str, Any]]:
    """Yield the path and result of each file that a worker sees.

    A file that one worker cannot see may be visible to another. So unseen files are offered again, until a round finds
    none of them.
    """
    unseen = dict(files)
    while unseen:
        n_offered = len(unseen)
        tasks = [[Task(number, function, (batch, *arguments))] for number, batch in enumerate(_in_batches(unseen))]
        for _, results in counted(pool.map(tasks, reserve), len(tasks), f"batches of SFT files {what}"):
            for path, result in results.items():
                del unseen[path]
                yield path, result
        if len(unseen) == n_offered:
            return


def index_on_workers(search: Search, open_pool: Callable[[], AbstractContextManager[Pool]]) -> None:
    """If there are many headers to read, have the workers do so. The driver reads whichever they cannot."""
    if not search.data.sfts:
        return
    band = indexed_band(search)
    with closing(SftMemory()) as memory:
        files = unscanned(memory, search.data.sfts, *band) if memory.works else {}
        if len(files) <= _FEW_FILES and _total_bytes(files) <= _FEW_BYTES:
            return
        say(f"Indexing {len(files):,} SFT file(s) on the workers.")
        n_unseen = len(files)
        with open_pool() as pool:
            for path, headers in _on_workers(pool, scan_files, files, "indexed", *band, reserve=len(files)):
                memory.note(path, files[path], headers._asdict().items())
                n_unseen -= 1
        if n_unseen:
            say(f"The workers cannot see {n_unseen:,} of the SFT files, so their headers are read here.")


def verify_checksums(pool: Pool, writer: StoreWriter, say: Callable[[str], None]) -> None:
    """Verify the SFT files that have not been verified since they were last touched, and note that in the store."""
    source = writer.job.dataset.source
    if not isinstance(source, SftFiles):
        return
    provenance = group_attrs(writer.path, "provenance")
    stamp_of_all = source.file_stamp()
    if stamp_of_all == provenance["validated_files"]:
        return
    with closing(SftMemory()) as memory:
        stamps = ((path, Stamp.of(path)) for path in source.paths)
        unverified = {path: stamp for path, stamp in stamps if memory.recall(path, stamp, "verified") is None}
        if unverified:
            say(f"Verifying the checksums of {len(unverified):,} SFT file(s).")
        n_tiles_left = writer.status.size - writer.n_done
        for path, _ in _on_workers(pool, verify_files, unverified, "verified", reserve=n_tiles_left):
            memory.note(path, unverified.pop(path), [("verified", b"")])
        if _total_bytes(unverified) > _MOST_VERIFIED_HERE:
            note = (
                f"The checksums of {len(unverified):,} SFT file(s) were not verified: the workers cannot see them, and "
                f"{_total_bytes(unverified) / 1e9:,.0f} GB is too much for the driver to read."
            )
            warn(f"{note} Start this command once on workers that see them, or use lalpulsar_SFTvalidate.")
            writer.annotate("provenance", notes=list(dict.fromkeys([*provenance["notes"], note])))
            return
        if unverified:
            for path in counted(unverified, len(unverified), "SFT files verified here, as the workers cannot see them"):
                sft.validate([path])
                memory.note(path, unverified[path], [("verified", b"")])
    notes = [note for note in provenance["notes"] if not note.startswith("The checksums of")]
    writer.annotate("provenance", validated_files=stamp_of_all, notes=notes)
