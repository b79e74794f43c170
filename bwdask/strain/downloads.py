"""Fetching files as a considerate client: a few at a time, with retries, and waiting as long as the server asks."""

import os
import posixpath
import random
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import urlsplit

import requests
import tenacity
from gwosc.api import v2
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from bwdask.console import readable_time
from bwdask.errors import RunError
from bwdask.strain.reader import Damaged

T = TypeVar("T")

# All these are choices, not tuned. The times are in seconds.
MOST_DOWNLOADS_AT_ONCE = 4
# With waits that double from 1 s, these attempts take half a minute.
_ATTEMPTS = 6
_TIMEOUT = 60
# If the server asks for a longer wait, it is better to stop than to leave the workers idle.
_LONGEST_WAIT = 900
# A permit's holder touches it this often, and is taken for dead after this long without a touch.
_HEARTBEAT = 2.0
_SILENCE = 60.0
_PERMIT_POLL = 0.5


def file_name(url: str) -> str:
    return posixpath.basename(urlsplit(url).path)


def _is_transient(error: BaseException) -> bool:
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return error.response.status_code in v2.TRANSIENT_ERROR_CODES
    return isinstance(error, requests.RequestException | Damaged)


def with_retries(address: str, attempt: Callable[[], T]) -> T:
    """Call `attempt` until it gets past failures of the network, and files that arrive damaged."""
    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception(_is_transient),
        wait=tenacity.wait_exponential(),
        stop=tenacity.stop_after_attempt(_ATTEMPTS),
        reraise=True,
    )
    try:
        return retrying(attempt)
    except tenacity.RetryError:
        # The gwosc package raises this when its own retries run out.
        raise RunError(f"Cannot fetch {address}: the server stays busy. The same command resumes.") from None
    except requests.RequestException as error:
        raise RunError(f"Cannot fetch {address}: {error}. The same command resumes.") from None


def _asked_wait(response: requests.Response) -> float | None:
    """Return the seconds that a busy server's Retry-After asks for, whether as a number or as a date."""
    if response.status_code not in v2.TRANSIENT_ERROR_CODES:
        return None
    try:
        seconds = Retry().parse_retry_after(response.headers["Retry-After"])
    except (KeyError, InvalidHeader, ValueError, OverflowError):
        return None
    if seconds > _LONGEST_WAIT:
        raise RunError(
            f"Cannot fetch {response.url}: the server asks for a wait of {readable_time(seconds)} or more. "
            "After that, the same command resumes."
        )
    return seconds


class PatientSession(requests.Session):
    """A session that repeats a request after the wait for which a busy server asks."""

    def request(self, method: Any, url: Any, *args: Any, **kwargs: Any) -> requests.Response:
        for _ in range(v2.MAX_RETRIES):
            response = super().request(method, url, *args, **kwargs)
            seconds = _asked_wait(response)
            if seconds is None:
                return response
            response.close()
            time.sleep(seconds)
        raise RunError(f"Cannot fetch {url}: the server stays busy. The same command resumes.")


def _take_permit(folder: Path) -> Path:
    """Wait for one of the permits to download, each of which is taken by making a folder of its name."""
    permits = [folder / f"download-{number}" for number in range(MOST_DOWNLOADS_AT_ONCE)]
    # The last touch seen of each permit, and when it was first seen. The nodes' clocks are never compared.
    seen: dict[Path, tuple[int, float]] = {}
    while True:
        for permit in permits:
            with suppress(FileExistsError):
                permit.mkdir()
                return permit
            # Its holder may give it back at any moment.
            with suppress(FileNotFoundError):
                touch = permit.stat().st_mtime_ns
                if permit not in seen or seen[permit][0] != touch:
                    seen[permit] = (touch, time.monotonic())
                elif time.monotonic() - seen[permit][1] > _SILENCE:
                    permit.rmdir()
        time.sleep(random.uniform(0, 2 * _PERMIT_POLL))


@contextmanager
def _permit_to_download(folder: Path) -> Iterator[None]:
    """Hold a permit. They are in a `folder` that all workers share, where `flock` may be local to a node or absent."""
    permit = _take_permit(folder)
    finished = threading.Event()

    def keep_alive() -> None:
        while not finished.wait(_HEARTBEAT):
            with suppress(OSError):
                os.utime(permit)

    heartbeat = threading.Thread(target=keep_alive, daemon=True)
    heartbeat.start()
    try:
        yield
    finally:
        finished.set()
        heartbeat.join()
        with suppress(OSError):
            permit.rmdir()


@contextmanager
def download(url: str, permits: Path) -> Iterator[IO[bytes]]:
    """Fetch a file, once one of the permits in the folder `permits` is free.

    The file has no name on disk, so not even a killed process leaves strain behind. The permit is held while the
    server has asked to wait, which keeps the other workers from asking in the meantime.
    """
    with tempfile.TemporaryFile() as file:
        with (
            _permit_to_download(permits),
            PatientSession() as session,
            session.get(url, headers=v2.CLIENT_HEADERS, stream=True, timeout=_TIMEOUT) as response,
        ):
            response.raise_for_status()
            file.writelines(response.iter_content(2**20))
        file.flush()
        yield file
