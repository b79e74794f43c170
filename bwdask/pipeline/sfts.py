"""From strain to a folder of SFTs: survey the strain, plan what the folder lacks, and have workers make that."""

from collections.abc import Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path

from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.cluster.pool import open_pool
from bwdask.console import say, warn
from bwdask.errors import InputError, RunError
from bwdask.formats.arguments import UserPath
from bwdask.formats.hdf5 import GWOSC_CHANNEL
from bwdask.formats.strain_paths import find_strain_files
from bwdask.monitor.terminal import counted
from bwdask.strain import checks, selection
from bwdask.strain.folder import SftFolder, open_folder, require_usable
from bwdask.strain.making import SftMaker, make_portion
from bwdask.strain.open_data import list_run
from bwdask.strain.planning import plan_portions
from bwdask.strain.reader import StrainReader
from bwdask.strain.schedule import Portion
from bwdask.strain.sources import Source, survey
from bwdask.strain.summary import summary
from bwdask.strain.transform import Recipe

Paths = str | PathLike[str] | Sequence[str | PathLike[str]]

# These three are choices, not tuned.
# A worker takes this many portions in a row, so that the strain file between two of them is read once.
_PORTIONS_IN_A_ROW = 8
# With this many faults, the cause is not one bad file, and all the other work would fail too.
_MOST_FAULTS = 10
# Each worker must see about this many of the strain files before it gets any work.
_FILES_TO_SEE = 16
_NEED_SHARED_FILES = (
    "To make SFTs, workers need a shared file system, with the strain files and the --out folder on it. "
    "Use nodes that have one, or leave out --cluster"
)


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
    """Make gated SFTs from strain, as ``bwdask sfts`` does. The same call resumes, or adds the SFTs of more strain.

    Parameters
    ----------
    strain : path, list of paths, or None
        Frame or HDF5 files, folders, globs, LAL caches or FFL files. None with `open_data`.
    out : path
        The folder for the SFTs. It must be new, empty, or made by this function.
    client : distributed.Client, optional
        A Dask cluster to work on. Its workers must see the strain files and `out`.
    band : (float, float)
        The lowest and highest frequency of the SFTs, in Hz, from 10 Hz up. A search needs a margin within them.
    tsft : float or str, optional
        The length of an SFT, in whole seconds from 2 to 7200, or with a unit, as in "4 min". The default suits
        Sco X-1 at the top of the band.
    segments : path or list of paths, optional
        Use only the times in a segment list. Give one list for all detectors, or "H1:path" for each.
    channel : str or list of str, optional
        The strain's channel, or its dataset in an HDF5 file, where a file has several. Without its "H1:", a name
        serves every detector.
    open_data : str, optional
        The name of an observing run, such as "O3a", whose strain is fetched from GWOSC.
    detectors : str or list of str, optional
        The detectors to use. The default is all in the files, or H1 and L1 for open data. A single detector also
        says where strain is from if its file does not.
    start, end : float or str, optional
        Use only the time between these. Each is GPS seconds, an ISO date in UTC, or a form such as "58574.6 MJD UTC".
    workers : int, optional
        The number of workers, if there is no `client`.
    cluster : path, optional
        A cluster file, to run the workers as batch jobs.

    Returns
    -------
    str
        A summary for people: each detector's SFTs, and what was gated or left out.

    Raises
    ------
    InputError
        If an argument or a strain file cannot be used. The folder keeps what was made from the other files.
    RunError
        If a download fails, or the workers cannot write.

    Examples
    --------
    >>> print(bwdask.make_sfts("my-strain", "sfts", band=(99, 102), tsft=240))  # doctest: +SKIP
    >>> bwdask.make_sfts(None, "sfts-o3a", band=(20, 500), open_data="O3a", end="2019-04-09")  # doctest: +SKIP
    """
    patterns = selection.as_list(strain)
    channels = selection.as_list(channel)
    if bool(patterns) == bool(open_data):
        raise InputError("Give either strain files, or a run's name with --open-data.")
    if open_data and channels:
        raise InputError("Open data has one channel: leave out --channel.")
    recipe = selection.choose_recipe(band, tsft)
    times = selection.choose_times(start, end)
    wanted = selection.choose_detectors(detectors)
    resources = Resources(client, cluster, workers)
    path = Path(out).absolute()
    require_usable(path)

    if open_data:
        sources = list_run(open_data, wanted, times, recipe.band[1])
    else:
        sources = _survey_files(patterns, channels, wanted)
    sources_of = _by_detector(sources, wanted, origin=open_data or ", ".join(patterns[:3]))
    warnings = _Warnings()
    _check_known_rates(sources, recipe, warnings)
    allowed = selection.choose_segments(selection.as_list(segments), list(sources_of))
    selection.advise_on_recipe(recipe)

    with open_folder(path, recipe) as folder:
        portions = []
        for detector, own_sources in sources_of.items():
            portions += plan_portions(folder, detector, own_sources, allowed.get(detector), times)
        if folder.receipts:
            say(f"Resuming: {len(folder.receipts):,} file(s) of SFTs are done already, and {len(portions):,} are left.")
        for receipt in folder.receipts:
            warnings.give(receipt.warnings)
        if portions:
            _make_portions(folder, portions, resources, warnings)
        result = summary(folder)
        for detector in sources_of:
            if not any(receipt.starts for receipt in folder.receipts_of(detector)):
                raise InputError(
                    f"No {detector} SFT could be made: the strain has no {recipe.tsft} s to use.\n{result}"
                )
    return result


class _Warnings:
    """Gives only the first warning of each kind, since thousands of files may deserve it."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def give(self, message_of_kind: dict[str, str]) -> None:
        for kind, message in message_of_kind.items():
            if kind not in self._given:
                self._given.add(kind)
                warn(message)


def _joined_error(faults: Sequence[Exception], last_line: str = "") -> Exception:
    """Make one error of several, with each different message on a line."""
    messages = dict.fromkeys(map(str, faults))
    text = "\n".join([*messages, last_line]).strip()
    return InputError(text) if any(isinstance(fault, InputError) for fault in faults) else RunError(text)


def _survey_files(patterns: list[str], channels: list[str], detectors: list[str]) -> list[Source]:
    """Survey the files that the patterns name. Keep the strain of the `detectors`, or all if there are none."""
    paths = find_strain_files(patterns)
    sources: list[Source] = []
    faults: list[InputError] = []
    with closing(StrainReader()) as reader:
        for path in counted(paths, len(paths), "strain files surveyed"):
            try:
                sources += survey(reader, path, channels, detectors)
            except InputError as fault:
                faults.append(fault)
            if len(faults) == _MOST_FAULTS:
                raise _joined_error(faults, "There may be more.")
    if faults:
        raise _joined_error(faults)

    if channels and any(source.contents.channel == GWOSC_CHANNEL for source in sources):
        warn("--channel does not apply to GWOSC's HDF5 files, which have one.")
    _say_inferred_detectors(sources)
    others = [source for source in sources if detectors and source.contents.detector not in detectors]
    if others:
        warn(f"Passing over {len(others):,} file(s) from other detectors, such as {others[0].address}.")
    return [source for source in sources if not detectors or source.contents.detector in detectors]


def _say_inferred_detectors(sources: list[Source]) -> None:
    examples: dict[tuple[str, str], str] = {}
    for source in sources:
        if source.detector_origin:
            examples.setdefault((source.contents.detector, source.detector_origin), source.address)
    for (detector, origin), address in examples.items():
        say(f"Files such as {address} do not record their detector. It is taken to be {detector}, from {origin}.")


def _by_detector(sources: list[Source], wanted: list[str], origin: str) -> dict[str, list[Source]]:
    """Group the sources in order of detector. Each `wanted` detector must have strain in the run or files `origin`."""
    sources_of: dict[str, list[Source]] = {}
    for source in sources:
        sources_of.setdefault(source.contents.detector, []).append(source)
    missing = [detector for detector in wanted if detector not in sources_of]
    if missing or not sources:
        lacking = missing[0] if missing else "any detector"
        raise InputError(f"There is no strain from {lacking} in {origin} at these times.")
    return dict(sorted(sources_of.items()))


def _check_known_rates(sources: list[Source], recipe: Recipe, warnings: _Warnings) -> None:
    """Check the sample rates before any work is done. The workers check those of frames, which only reading tells."""
    for source in sources:
        rate = source.contents.rate
        if not rate:
            continue
        checks.require_fast_enough(source.address, rate, recipe)
        message = checks.rate_warning(source.address, rate, recipe)
        if message:
            warnings.give({"rate": message})


def _paths_to_see(folder: SftFolder, portions: list[Portion]) -> dict[str, str]:
    """Choose paths that show whether a worker shares the file system, each with what to say if it does not."""
    paths = [str(folder.scratch)]
    for portion in portions[:: len(portions) // _FILES_TO_SEE + 1]:
        first_source = portion.stretches[0][0].source
        if not first_source.is_remote:
            paths.append(first_source.address)
    return dict.fromkeys(paths, _NEED_SHARED_FILES)


def _make_portions(folder: SftFolder, portions: list[Portion], resources: Resources, warnings: _Warnings) -> None:
    """Make the portions that can be made, and then raise what stopped the others."""
    tasks = [Task(number, make_portion, (portion,)) for number, portion in enumerate(portions)]
    groups = [tasks[first : first + _PORTIONS_IN_A_ROW] for first in range(0, len(tasks), _PORTIONS_IN_A_ROW)]
    maker = SftMaker(folder.recipe, folder.scratch)
    faults: list[Exception] = []
    with open_pool(resources, folder.path, maker, _paths_to_see(folder, portions)) as pool:
        for _, outcome in counted(pool.map(groups, kind="sfts"), len(tasks), "files of SFTs"):
            if isinstance(outcome, Exception):
                faults.append(outcome)
                if len(faults) == _MOST_FAULTS:
                    break
            else:
                receipt, scratch_path = outcome
                folder.add(receipt, scratch_path)
                warnings.give(receipt.warnings)
    if faults:
        raise _joined_error(faults, "The folder is incomplete, and keeps what was made.")
