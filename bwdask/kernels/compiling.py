"""How every numba kernel is compiled, and where it is cached."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def _cache_folder() -> str | None:
    """A writable folder for compiled kernels, named after their source; None if there is none.

    numba keys its cache by CPU and Python version, and writes by renaming, so machines can share it.
    It does not notice a change in another file, and two versions of it evict each other, hence the digest.
    """
    sources = {path: path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))}
    # Kernels also compile in constants of the fast engine and of the ranking.
    compiled_in = (
        text for path, text in sources.items() if b"bwdask.kernels" in text or path.parent.name in ("fast", "toplist")
    )
    digest = hashlib.sha256(b"".join([numba.__version__.encode(), *compiled_in])).hexdigest()[:16]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    scratch = Path(tempfile.gettempdir(), f"bwdask-{os.getuid()}")
    for parent in (Path(os.environ.get("NUMBA_CACHE_DIR") or home, "bwdask"), scratch):
        try:
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached kernels are executed, so a folder that someone else owns is not safe to use.
            if parent.stat().st_uid == os.getuid():
                (parent / digest).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=parent / digest).close()
                return str(parent / digest)
        except OSError:
            continue
    return None


_CACHE = _cache_folder()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function with numba, and cache it on disk."""
    config: Any = numba.config
    users_folder, config.CACHE_DIR = config.CACHE_DIR, _CACHE
    try:
        return numba.njit(cache=_CACHE is not None, nogil=True, error_model="numpy")(function)
    finally:
        config.CACHE_DIR = users_folder


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into the kernels that call it."""
    return numba.njit(forceinline=True, error_model="numpy")(function)
