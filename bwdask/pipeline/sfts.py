"""From strain to a folder of SFTs: survey, schedule, and make what is not there yet."""

from collections.abc import Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path

from igwn_segments import segment, segmentlist

from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.cluster.pool import open_pool
from bwdask.console import readable_time, say, warn
from bwdask.errors import InputError, RunError
from bwdask.formats import units
from bwdask.formats.arguments import UserPath
from bwdask.formats.strain_paths import find_strain_files
from bwdask.monitor.terminal import counted
from bwdask.strain import open_data as gwosc
from bwdask.strain import selection
from bwdask.strain.folder import SftFolder, open_folder, require_usable
from bwdask.strain.making import Workshop, make_block
from bwdask.strain.reader import StrainReader
from bwdask.strain.schedule import Block, make_blocks, share_out, union
from bwdask.strain.sources import Source, survey
from bwdask.strain.summary import summary
from bwdask.strain.transform import Recipe

Paths = str | PathLike[str] | Sequence[str | PathLike[str]]
# Blocks that a worker takes in a row, so that the file between two of them is read once.
_IN_A_ROW = 8
# Past this, the fault is not in one file, and every other block would fail too.
_MOST_FAULTS = 10
_NEED = (
    "To make SFTs, workers need a shared file system, with the strain files and the --out folder on it. "
    "Use nodes that have one, or leave out --cluster"
)


def _raise_all(faults: Sequence[Exception], outcome: str) -> None:
    if faults:
        kind = InputError if any(isinstance(fault, InputError) for fault in faults) else RunError
        raise kind("\n".join([*dict.fromkeys(map(str, faults)), outcome]).strip())


def _survey_files(patterns: list[str], channels: list[str], detectors: list[str]) -> list[Source]:
    paths, sources, faults = find_strain_files(patterns), list[Source](), list[InputError]()
    with closing(StrainReader()) as reader:
        for path in counted(paths, len(paths), "strain files surveyed"):
            try:
                sources += survey(reader, path, channels)
            except InputError as fault:
                faults.append(fault)
            if len(faults) == _MOST_FAULTS:
                _raise_all(faults, "There may be more.")
    _raise_all(faults, "")
    if channels and any(source.contents.rate for source in sources):
        warn("--channel does not apply to HDF5 files, which have one.")
    if others := [source for source in sources if detectors and source.contents.detector not in detectors]:
        warn(f"Passing over {len(others):,} file(s) from other detectors, such as {others[0].address}.")
    return [source for source in sources if not detectors or source.contents.detector in detectors]


def _advise(recipe: Recipe, sources: list[Source], segments: list[str], detectors: list[str]) -> None:
    (low, high), margin = recipe.band, selection.margin(recipe)
    say(f"Making {recipe}.")
    if high - low > 2 * margin:
        say(f"A Sco X-1 search needs a margin, and can cover {low + margin:g} to {high - margin:g} Hz.")
    else:
        warn(f"A Sco X-1 search needs a margin of {margin:g} Hz on each side, which leaves nothing of this band.")
    if recipe.tsft > (longest := selection.longest_for_sco_x1(max(low, high - margin))):
        warn(f"A Sco X-1 search at the top of this band would refuse SFTs longer than {int(longest)} s.")
    at_4_khz = any(one.contents.rate == 4096 or "4KHZ" in one.contents.channel for one in sources)
    if at_4_khz and high > gwosc.TOP_OF_4_KHZ:
        warn(f"GWOSC's 4 kHz strain is not valid above {gwosc.TOP_OF_4_KHZ} Hz. Use its 16 kHz files.")
    named = selection.detectors_named(segments[0]) if len(segments) == 1 else []
    if named and (others := [name for name in detectors if name not in named]):
        warn(f"{segments[0]} is used for {' and '.join(others)} too. Give --segments once for each detector, if not.")


def _good_time(detector: str, sources: list[Source], allowed: segmentlist | None, times: segment) -> segmentlist:
    """A veto in any file holds for all. Says what is left out."""
    present = union(source.contents.present for source in sources) & segmentlist([times])
    passed = present - union(source.contents.vetoed for source in sources)
    good = passed if allowed is None else passed & allowed
    channels = ", ".join(sorted({source.contents.channel for source in sources}))
    flags = ", ".join(sorted({flag for source in sources for flag in source.contents.flags[1:]}))
    parts = [f"{detector}: {readable_time(abs(present))} of {channels} in {len(sources):,} file(s)"]
    parts += [f"{abs(present) - abs(passed):,} s fail {flags}"] if flags else []
    parts += [f"{abs(passed) - abs(good):,} s are outside the segment list"] if allowed is not None else []
    say("; ".join(parts) + ".")
    bare = [source.address for source in sources if not source.contents.flags and not source.is_remote]
    if bare and allowed is None:
        warn(f"{len(bare):,} file(s), such as {bare[0]}, have no quality flags, so all counts as good. See --segments.")
    return good


def _not_yet_done(folder: SftFolder, detector: str, sources: list[Source], allowed: segmentlist | None) -> segmentlist:
    """The time that the folder lacks. What it has must be what this command would have made."""
    receipts = folder.of(detector)
    done, known = union(one.done for one in receipts), {mark for one in receipts for mark in one.marks}
    unexplained = done - union(source.contents.present for source in sources if source.mark in known)
    for source in sources:
        if source.mark not in known and unexplained.intersects(source.contents.present):
            raise InputError(
                f"{folder.path} has SFTs for the time of {source.address}, made from another file or channel. "
                "It was left as it is: choose another --out, or delete the SFT files of that time."
            )
    if allowed is not None and (excluded := done - allowed):
        raise InputError(
            f"{folder.path} has {detector} SFTs from GPS {excluded[0][0]}, which the segment list leaves out. "
            "It was left as it is: choose another --out, or list the earlier segments too."
        )
    return ~done


def _schedule(
    folder: SftFolder, detector: str, sources: list[Source], allowed: segmentlist | None, times: segment, tsft: int
) -> list[Block]:
    good = _good_time(detector, sources, allowed, times)
    pieces, overlaps = share_out(sources)
    if differing := [(used.address, other.address) for used, other in overlaps if used.mark != other.mark]:
        used, other = differing[0]
        warn(f"{len(differing):,} file(s) overlap another. Each second is read once: from {used}, not {other}.")
    blocks = make_blocks(detector, pieces, good & _not_yet_done(folder, detector, sources, allowed), tsft)
    if not blocks and not folder.of(detector):
        longest = max(map(abs, good), default=0)
        remedy = "Give a shorter --tsft, or more strain" if good else "Check the times of the files and the segments"
        raise InputError(
            f"The longest stretch of good {detector} strain is {longest} s, but an SFT takes {tsft} s. {remedy}."
        )
    return blocks


def _make(folder: SftFolder, recipe: Recipe, blocks: list[Block], resources: Resources) -> list[Exception]:
    """Make the blocks that can be made, and return what stopped the others."""
    tasks = [Task(number, make_block, (block,)) for number, block in enumerate(blocks)]
    groups = [tasks[first : first + _IN_A_ROW] for first in range(0, len(tasks), _IN_A_ROW)]
    faults: list[Exception] = []
    pieces = (piece for block in blocks[:: len(blocks) // 16 + 1] for piece in block.stretches[0][:1])
    needed = [str(folder.scratch), *(piece.source.address for piece in pieces if not piece.source.is_remote)]
    with open_pool(resources, folder.path, Workshop(recipe, folder.scratch), dict.fromkeys(needed, _NEED)) as pool:
        for _, outcome in counted(pool.map(groups), len(tasks), "blocks of SFTs"):
            if not isinstance(outcome, Exception):
                folder.add(*outcome)
                continue
            faults.append(outcome)
            if len(faults) == _MOST_FAULTS:
                break
    return faults


def make_sfts(
    strain: Paths | None,
    out: UserPath,
    client: Client | None = None,
    *,
    band: tuple[float, float],
    tsft: float | str | None = None,
    segments: Paths | None = None,
    channel: str | Sequence[str] | None = None,
    open_data: str | None = None,
    detectors: str | Sequence[str] | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> str:
    """Make SFTs of `band` (Hz) in the folder `out`, or add those that it lacks. Returns a summary for people.

    `strain` names files, folders, globs or LAL caches; or is None, and `open_data` names a run to fetch from GWOSC.
    `tsft` (s) suits Sco X-1 unless given. `segments` is one list for all detectors, or "H1:path" for each.
    `start` and `end` are times, in any form that a search file takes.
    """
    patterns, lists, channels = map(selection.listed, (strain, segments, channel))
    if bool(patterns) == bool(open_data):
        raise InputError("Give either strain files, or a run's name with --open-data.")
    if open_data and channels:
        raise InputError("Open data has one channel: leave out --channel.")
    recipe, times = selection.choose_recipe(band, tsft), selection.choose_times(start, end)
    names = sorted({selection.parsed("detectors", units.detector, name) for name in selection.listed(detectors)})
    resources, path = Resources(client, cluster, workers), Path(out).absolute()
    require_usable(path)
    if open_data:
        sources = gwosc.list_run(open_data, names, times, recipe.band[1])
    else:
        sources = _survey_files(patterns, channels, names)
    found = sorted({source.contents.detector for source in sources})
    if missing := [name for name in names if name not in found] or ([] if found else ["any detector"]):
        raise InputError(
            f"There is no strain from {missing[0]} in {open_data or ', '.join(patterns[:3])} at these times."
        )
    for source in (source for source in sources if source.contents.rate):
        recipe.require_rate(source.address, source.contents.rate)
    allowed = selection.choose_segments(lists, found)
    _advise(recipe, sources, lists, found)
    with open_folder(path, recipe) as folder:
        blocks = []
        for name in found:
            own = [source for source in sources if source.contents.detector == name]
            blocks += _schedule(folder, name, own, allowed.get(name), times, recipe.tsft)
        if folder.receipts:
            say(f"Resuming: {len(folder.receipts):,} block(s) of SFTs are done already, and {len(blocks):,} are left.")
        if blocks:
            _raise_all(_make(folder, recipe, blocks, resources), "The folder is incomplete, and keeps what was made.")
        result = summary(folder, recipe.tsft)
        if empty := [name for name in found if not any(receipt.starts for receipt in folder.of(name))]:
            raise InputError(f"No {empty[0]} SFT could be made: the strain has no {recipe.tsft} s to use.\n{result}")
    return result
