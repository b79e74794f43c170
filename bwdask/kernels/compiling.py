"""The two decorators that compile a function with numba: `kernel` and `inline`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

from bwdask.kernels.cache import KernelCache, cache_folder


@contextmanager
def _compiler_on() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT, which is meant for the user's own code: our vectors do not exist in plain Python."""
    config: Any = numba.config
    with global_compiler_lock:
        was_disabled = config.DISABLE_JIT
        config.DISABLE_JIT = False
        try:
            yield
        finally:
            config.DISABLE_JIT = was_disabled


@_compiler_on()
def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """numba's stand-in for a function, which compiles it at the first call with each set of argument types."""
    dispatcher = numba.njit(error_model="numpy", **options)(function)
    dispatcher.compile = _compiler_on()(dispatcher.compile)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function with numba, and cache it on disk. It runs without the GIL."""
    dispatcher = _dispatcher(function, nogil=True)
    folder = cache_folder()
    if folder:
        dispatcher._cache = KernelCache(function, folder)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into the kernels that call it.

    It cannot make or return an array, because it does not count references. In an inner loop, counting would cost more
    than the function's own work.
    """
    return _dispatcher(function, forceinline=True, _nrt=False)
