"""How every numba kernel is compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

from bwdask.kernels.cache import KernelCache, cache_folder


@contextmanager
def _compiler_on() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging the user's own code: vectors have no meaning in plain Python."""
    config: Any = numba.config
    with global_compiler_lock:
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, False
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled


@_compiler_on()
def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = numba.njit(error_model="numpy", **options)(function)
    dispatcher.compile = _compiler_on()(dispatcher.compile)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function with numba, and cache it on disk."""
    dispatcher = _dispatcher(function, nogil=True)
    if folder := cache_folder():
        dispatcher._cache = KernelCache(function, folder)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into the kernels that call it.

    It cannot make or return an array: it counts no references, which in an inner loop would cost more than its work.
    """
    return _dispatcher(function, forceinline=True, _nrt=False)
