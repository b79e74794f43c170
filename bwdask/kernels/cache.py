"""Compiled kernels on disk, where damage or a full disk costs a recompilation and nothing more.

numba's own files have no checksum, and two machines that fill its index at once can each be given the other's code.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

from bwdask.console import warn

# The user's settings that change the compiled code. A kernel made for debugging must not be used ever after.
_CODE_SETTINGS = (
    "OPT",
    "BOUNDSCHECK",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "ENABLE_AVX",
    "DEBUGINFO_DEFAULT",
    "DEBUG_NRT",
)


@cache
def cache_folder() -> Path | None:
    """A writable folder for compiled kernels, named after their source; None if there is none."""
    sources = {path: path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))}
    # Kernels also compile in constants of the fast engine and of the ranking.
    compiled_in = (
        text
        for path, text in sources.items()
        if b"bwdask.kernels" in text or path.parent.name in ("fast", "toplist", "kernels")
    )
    digest = hashlib.sha256(b"".join([numba.__version__.encode(), *compiled_in])).hexdigest()[:16]
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    for find in (
        lambda: Path(home, "bwdask").expanduser(),
        lambda: Path(tempfile.gettempdir(), f"bwdask-{os.getuid()}"),
    ):
        # expanduser raises RuntimeError for a user with no home.
        with suppress(OSError, RuntimeError):
            (parent := find().absolute()).mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached kernels are executed, so a folder that someone else owns is not safe to use.
            if parent.stat().st_uid == os.getuid():
                (parent / digest).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=parent / digest).close()
                return parent / digest
    return None


@cache
def _warn_of_unsaved(folder: Path, reason: str) -> None:
    warn(f"Cannot save compiled code in {folder}: {reason}. Each run will compile it again; or set NUMBA_CACHE_DIR.")


class _Files:
    """For each signature, CPU and setting: the code in NAME.nbc, which counts only if NAME.nbi holds its checksum."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def _paths(self, key: Any) -> list[Path]:
        identity = repr((key, [getattr(numba.config, name, None) for name in _CODE_SETTINGS]))
        digest = hashlib.sha256(identity.encode()).hexdigest()[:20]
        return [self._folder / f"{self._name}.{digest}.{suffix}" for suffix in ("nbc", "nbi")]

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            code, checksum = (path.read_bytes() for path in self._paths(key))
            if hashlib.sha256(code).digest() == checksum:
                return pickle.loads(code)
        return None

    def save(self, key: Any, compiled: Any) -> None:
        code = dumps(compiled)
        try:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self._folder) as scratch:
                for path, content in zip(self._paths(key), (code, hashlib.sha256(code).digest()), strict=True):
                    (whole := Path(scratch, path.name)).write_bytes(content)
                    whole.replace(path)
        except OSError as error:
            _warn_of_unsaved(self._folder, error.strerror)


class _Packing(CompileResultCacheImpl):
    """numba's way to pack compiled code, without its search for a folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._lineno, self._locator = function.__code__.co_firstlineno, self

    def ensure_cache_path(self) -> None:
        """`_Files` sees to that."""


class KernelCache(FunctionCache):
    """numba has no public way to change how it stores code. tests/kernels fails if these attributes change."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._name = f"{function.__module__}.{function.__name__}-{function.__code__.co_firstlineno}"
        self._py_func, self._impl, self._cache_path = function, _Packing(function), str(folder)
        self._cache_file = _Files(folder, f"{self._name}.{sys.implementation.cache_tag}")
        self.enable()
