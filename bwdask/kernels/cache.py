"""Compiled kernels on disk, where damage or a full disk costs a recompilation and nothing more.

numba's own cache does not serve. Its files have no checksum, it misses a change in a function that a kernel calls from
another module, and two machines that fill its index at once can each be given the other's code.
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
from bwdask.kernels.fingerprint import describe_type, digest_of, function_digest, toolchain_digest

# The user's numba settings that change the compiled code. A kernel built for debugging must not serve a later search.
_CODE_SETTINGS = (
    "OPT",
    "BOUNDSCHECK",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "ENABLE_AVX",
    "DEBUGINFO_DEFAULT",
    "DEBUG_NRT",
)


def _in_user_cache() -> Path:
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(home, "bwdask").expanduser()


def _in_temporary_folder() -> Path:
    return Path(tempfile.gettempdir(), f"bwdask-{os.getuid()}")


@cache
def cache_folder() -> Path | None:
    """A writable folder for compiled kernels, named after the toolchain; None if there is no such folder."""
    for find_parent in (_in_user_cache, _in_temporary_folder):
        # expanduser raises RuntimeError for a user with no home.
        with suppress(OSError, RuntimeError):
            parent = find_parent().absolute()
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached kernels are executed, so a folder that someone else owns is not safe to use.
            if parent.stat().st_uid == os.getuid():
                folder = parent / toolchain_digest()
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


@cache
def _warn_of_unsaved(folder: Path, reason: str) -> None:
    warn(f"Cannot save compiled code in {folder}: {reason}. Each run will compile it again; or set NUMBA_CACHE_DIR.")


class _Files:
    """One kernel's files. Its code is in NAME.nbc, which is used only if NAME.nbi holds that file's checksum.

    There is a pair for each version of the kernel, set of argument types, CPU and choice of settings. numba calls
    `load` and `save` with a `key` that holds the argument types and then the CPU.
    """

    def __init__(self, folder: Path, name: str, function: Callable[..., Any]) -> None:
        self._folder = folder
        self._name = name
        self._function = function

    def _paths(self, key: Any) -> tuple[Path, Path]:
        """The paths of the code and of its checksum."""
        argument_types, cpu = key[:2]
        arguments = [describe_type(argument) for argument in argument_types]
        settings = [getattr(numba.config, name, None) for name in _CODE_SETTINGS]
        digest = digest_of(function_digest(self._function), arguments, cpu, settings)
        return self._folder / f"{self._name}.{digest}.nbc", self._folder / f"{self._name}.{digest}.nbi"

    def load(self, key: Any) -> Any:
        """The compiled kernel, or None if it is missing or damaged."""
        code_path, checksum_path = self._paths(key)
        with suppress(OSError):
            code = code_path.read_bytes()
            if hashlib.sha256(code).digest() == checksum_path.read_bytes():
                return pickle.loads(code)
        return None

    def save(self, key: Any, compiled: Any) -> None:
        """Write both files elsewhere and move them in, so that no other process reads half of one."""
        code = dumps(compiled)
        checksum = hashlib.sha256(code).digest()
        try:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self._folder) as scratch:
                for path, content in zip(self._paths(key), (code, checksum), strict=True):
                    draft = Path(scratch, path.name)
                    draft.write_bytes(content)
                    draft.replace(path)
        except OSError as error:
            _warn_of_unsaved(self._folder, error.strerror)


class _Packing(CompileResultCacheImpl):
    """numba's way to pack compiled code, without its search for a folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._lineno = function.__code__.co_firstlineno
        self._locator = self

    def ensure_cache_path(self) -> None:
        """Do nothing: `_Files.save` makes the folder."""


class KernelCache(FunctionCache):
    """Replaces a numba dispatcher's own cache.

    numba has no public way to change how it stores code. tests/kernels fails if these private attributes change.
    """

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._py_func = function
        self._impl = _Packing(function)
        self._cache_path = str(folder)
        self._cache_file = _Files(folder, f"{self._name}.{sys.implementation.cache_tag}", function)
        self.enable()
