"""The list of an observing run's strain files at GWOSC."""

import os
from collections.abc import Sequence
from urllib.parse import urlsplit

from gwosc.api import DEFAULT_URL, v2
from igwn_segments import segment, segmentlist

from bwdask.console import say, warn
from bwdask.errors import InputError, RunError, suggest
from bwdask.formats.hdf5 import GWOSC_CHANNEL
from bwdask.formats.strain import Contents
from bwdask.strain.checks import highest_sound_frequency
from bwdask.strain.downloads import PatientSession, file_name, with_retries
from bwdask.strain.sources import STANDARD_NAME, Source

# Hz. GWOSC offers each file at these two sample rates.
_SLOW_RATE = 4096
_FAST_RATE = 16384
_DEFAULT_DETECTORS = ("H1", "L1")
_FILES_A_PAGE = 500


def list_run(run: str, detectors: Sequence[str], times: segment, high: float) -> list[Source]:
    """List a run's HDF5 files that touch the GPS `times`, at a sample rate that is sound up to `high` Hz."""
    host = os.environ.get("GWOSC_SERVER_URL", DEFAULT_URL).rstrip("/")
    description = _describe_run(host, run)
    run_times = segment(description["gps_start"], description["gps_end"])
    if not times.intersects(run_times):
        raise InputError(
            f"{run} lasts from GPS {run_times[0]} to {run_times[1]}, but --start and --end leave none of that."
        )
    rate = _choose_rate(high)
    offered = description["detectors"]
    usual = [detector for detector in offered if detector in _DEFAULT_DETECTORS]
    sources = []
    for detector in detectors or usual or offered:
        if detector not in offered:
            raise InputError(f"{run} has no strain from {detector}. {suggest('', offered)}")
        urls = _list_urls(host, run, detector, times & run_times, rate)
        if not urls:
            warn(f"{run} has no {detector} files at {rate} Hz at these times.")
        sources += [_source(url, detector, rate) for url in urls]
    return sources


def _choose_rate(high: float) -> int:
    top = highest_sound_frequency(_SLOW_RATE)
    if high <= top:
        return _SLOW_RATE
    say(f"Fetching the 16 kHz files, which are four times the size, since the 4 kHz files fade above {top:.0f} Hz.")
    return _FAST_RATE


def _describe_run(host: str, run: str) -> dict:
    with PatientSession() as session:
        listed = with_retries(host, lambda: list(v2.fetch_runs(host, session=session)))
    runs = {description["name"]: description for description in listed}
    if run not in runs:
        raise InputError(f"GWOSC has no run {run!r}. {suggest(run, runs)}")
    return runs[run]


def _list_urls(host: str, run: str, detector: str, times: segment, rate: int) -> list[str]:
    def fetch() -> list[str]:
        start, end = times
        with PatientSession() as session:
            files = v2.fetch_run_strain_files(run, detector, start, end, rate, host, session, _FILES_A_PAGE)
            return [file["hdf5_url"] for file in files]

    return with_retries(host, fetch)


def _source(url: str, detector: str, rate: int) -> Source:
    """Describe a file by its name. Until it is fetched, all its time counts as good."""
    name = STANDARD_NAME.fullmatch(file_name(url))
    if not name or urlsplit(url).scheme not in ("http", "https"):
        raise RunError(f"The server lists {url}, but the web address of a file with a standard name is wanted.")
    start = int(name["start"])
    whole_file = segmentlist([segment(start, start + int(name["duration"]))])
    contents = Contents(detector, GWOSC_CHANNEL, present=whole_file, vetoed=segmentlist(), rate=rate)
    return Source(url, fingerprint=file_name(url), contents=contents)
