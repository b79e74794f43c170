"""Zarr's default settings while a store is in use. A user's own settings may ask for a GPU or a short time-out."""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import zarr

_lock = threading.Lock()
_n_entered = 0
_users_settings: dict[str, Any] = {}


def _switch_to_defaults() -> None:
    settings = zarr.config.config
    for key, default in zarr.config.defaults[0].items():
        if settings.get(key) != default:
            _users_settings[key] = settings.get(key)
            settings[key] = copy.deepcopy(default)


def _switch_back() -> None:
    zarr.config.config.update(_users_settings)
    _users_settings.clear()


@contextmanager
def zarr_defaults() -> Iterator[None]:
    """Use Zarr's default settings inside this block.

    All threads share one set of settings. So the first thread to enter changes them, and the last to leave puts the
    user's back.
    """
    global _n_entered
    with _lock:
        if not _n_entered:
            _switch_to_defaults()
        _n_entered += 1
    try:
        yield
    finally:
        with _lock:
            _n_entered -= 1
            if not _n_entered:
                _switch_back()
