"""Strain from GWOSC: the list of a run's files, and one file at a time."""

import os
import posixpath
import tempfile
from collections.abc import Callable, Sequence
from typing import IO, Any
from urllib.parse import urlsplit

import requests
import tenacity
from gwosc.api import DEFAULT_URL, v2
from igwn_segments import segment, segmentlist

from bwdask.console import warn
from bwdask.errors import InputError, RunError, suggest
from bwdask.formats.strain import Contents
from bwdask.strain.reader import Damaged
from bwdask.strain.sources import FILE_NAME, Source

# Hz above which GWOSC's anti-aliasing filter spoils its 4 kHz strain.
TOP_OF_4_KHZ = 1700
_ATTEMPTS = 6
_TIMEOUT = 60
_PAGE = 500


def _is_passing(error: BaseException) -> bool:
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return error.response.status_code in v2.TRANSIENT_ERROR_CODES
    return isinstance(error, requests.RequestException | Damaged)


def with_retries(address: str, attempt: Callable[[], Any]) -> Any:
    """Try for half a minute, through failures of the network and files that arrive damaged."""
    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception(_is_passing),
        wait=tenacity.wait_exponential(),
        stop=tenacity.stop_after_attempt(_ATTEMPTS),
        reraise=True,
    )
    try:
        return retrying(attempt)
    except (requests.RequestException, tenacity.RetryError) as error:
        cause = "the server stays busy" if isinstance(error, tenacity.RetryError) else error
        raise RunError(f"Cannot fetch {address}: {cause}. The same command resumes.") from None


def file_name(url: str) -> str:
    return posixpath.basename(urlsplit(url).path)


def _source(url: str, detector: str, rate: int) -> Source:
    """Until a file is fetched, all of it counts as good."""
    if not (match := FILE_NAME.fullmatch(file_name(url))) or urlsplit(url).scheme not in ("http", "https"):
        raise RunError(f"The server lists {url}, but the web address of a file with a standard name is wanted.")
    whole = segmentlist([segment(int(match[3]), int(match[3]) + int(match[4]))])
    return Source(url, match[0], Contents(detector, "strain/Strain", whole, segmentlist(), (), rate))


def list_run(run: str, detectors: Sequence[str], times: segment, high: float) -> list[Source]:
    """A run's HDF5 files that touch `times` (GPS), sampled fast enough for `high` Hz. By default, H1's and L1's."""
    host = os.environ.get("GWOSC_SERVER_URL", DEFAULT_URL).rstrip("/")
    runs = {entry["name"]: entry for entry in with_retries(host, lambda: list(v2.fetch_runs(host)))}
    if run not in runs:
        raise InputError(f"GWOSC has no run {run!r}. {suggest(run, runs)}")
    first, last = runs[run]["gps_start"], runs[run]["gps_end"]
    if not times.intersects(segment(first, last)):
        raise InputError(f"{run} lasts from GPS {first} to {last}, but --start and --end leave none of that.")
    start, end = times & segment(first, last)
    rate, known = 4096 if high <= TOP_OF_4_KHZ else 16384, runs[run]["detectors"]
    sources = []
    for detector in detectors or [name for name in known if name in ("H1", "L1")] or known:
        if detector not in known:
            raise InputError(f"{run} has no strain from {detector}. {suggest('', known)}")
        query = (run, detector, start, end, rate, host, None, _PAGE)
        listed = with_retries(host, lambda: list(v2.fetch_run_strain_files(*query)))  # noqa: B023
        if not listed:
            warn(f"{run} has no {detector} files at these times.")
        sources += [_source(entry["hdf5_url"], detector, rate) for entry in listed]
    return sources


def download(url: str) -> IO[bytes]:
    """A temporary file with no name, so that not even a killed process leaves strain behind."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    with requests.get(url, headers=v2.CLIENT_HEADERS, stream=True, timeout=_TIMEOUT) as response:
        response.raise_for_status()
        file.writelines(response.iter_content(2**20))
    file.flush()
    return file
