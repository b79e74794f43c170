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

# The driver reads the headers of so many files, or bytes of files, sooner than workers could start.
_FEW_FILES, _FEW_BYTES = 2000, 10e9
# It verifies so many bytes itself, if the workers cannot: about a minute's reading.
_MOST_VERIFIED_HERE = 10e9
_FILES_A_TASK, _BYTES_A_TASK = 200, 2e9


def _in_parts(files: Files) -> list[Files]:
    parts: list[Files] = []
    most, size = min(_FILES_A_TASK, len(files) // 256 + 1), 0
    for path, stamp in files.items():
        if not parts or len(parts[-1]) == most or size > _BYTES_A_TASK:
            parts.append({})
            size = 0
        parts[-1][path] = stamp
        size += stamp.size
    return parts


def _on_workers(
    pool: Pool, function: Callable[..., dict], files: Files, what: str, *more: float, reserve: int = 0
) -> Iterator[tuple[str, Any]]:
    """Each file's result, if a worker sees the file. It is offered again while others are being seen."""
    left = dict(files)
    while left:
        before, parts = len(left), _in_parts(left)
        tasks = ([Task(number, function, (part, *more))] for number, part in enumerate(parts))
        for _, results in counted(pool.map(tasks, reserve), len(parts), f"batches of SFT files {what}"):
            for path, result in results.items():
                del left[path]
                yield path, result
        if len(left) == before:
            return


def index_on_workers(search: Search, open_pool: Callable[[], AbstractContextManager[Pool]]) -> None:
    """If there are many headers to read, have the workers do so. The driver reads whichever they cannot."""
    if not search.data.sfts:
        return
    band = indexed_band(search)
    with closing(SftMemory()) as memory:
        files = unscanned(memory, search.data.sfts, *band) if memory.works else {}
        if len(files) <= _FEW_FILES and sum(stamp.size for stamp in files.values()) <= _FEW_BYTES:
            return
        say(f"Indexing {len(files):,} SFT file(s) on the workers.")
        with open_pool() as pool:
            left = len(files)
            for path, found in _on_workers(pool, scan_files, files, "indexed", *band, reserve=len(files)):
                memory.note(path, files[path], found._asdict().items())
                left -= 1
        if left:
            say(f"The workers cannot see {left:,} of the SFT files, so their headers are read here.")


def verify_checksums(pool: Pool, writer: StoreWriter, say: Callable[[str], None]) -> None:
    """Of the files that have not been verified since they were last touched."""
    source, provenance = writer.job.dataset.source, group_attrs(writer.path, "provenance")
    if not isinstance(source, SftFiles) or (stamp := source.file_stamp()) == provenance["validated_files"]:
        return
    with closing(SftMemory()) as memory:
        stamps = ((path, Stamp.of(path)) for path in source.paths)
        left = {path: found for path, found in stamps if memory.recall(path, found, "verified") is None}
        if left:
            say(f"Verifying the checksums of {len(left):,} SFT file(s).")
        for path, _ in _on_workers(pool, verify_files, left, "verified", reserve=writer.status.size - writer.n_done):
            memory.note(path, left.pop(path), [("verified", b"")])
        if (size := sum(found.size for found in left.values())) > _MOST_VERIFIED_HERE:
            note = (
                f"The checksums of {len(left):,} SFT file(s) were not verified: the workers cannot see them, and "
                f"{size / 1e9:,.0f} GB is too much for the driver to read."
            )
            warn(f"{note} Start this command once on workers that see them, or use lalpulsar_SFTvalidate.")
            writer.annotate("provenance", notes=list(dict.fromkeys([*provenance["notes"], note])))
            return
        for path in counted(left, len(left), "SFT files verified here, as the workers cannot see them") if left else ():
            sft.validate([path])
            memory.note(path, left[path], [("verified", b"")])
    notes = [note for note in provenance["notes"] if not note.startswith("The checksums of")]
    writer.annotate("provenance", validated_files=stamp, notes=notes)
