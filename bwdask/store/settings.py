"""Zarr's default settings while a store is in use. A user's, for other work, may ask for a GPU or a short time-out."""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import zarr

_lock = threading.Lock()
_users = 0
_set_aside: dict[str, Any] = {}


@contextmanager
def zarr_defaults() -> Iterator[None]:
    """Zarr has one set of settings for all threads, so the first to come changes them and the last puts them back."""
    global _users
    settings, (defaults,) = zarr.config.config, zarr.config.defaults[:1]
    with _lock:
        for key in (key for key in defaults if not _users and settings.get(key) != defaults[key]):
            _set_aside[key], settings[key] = settings.get(key), copy.deepcopy(defaults[key])
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                settings.update(_set_aside)
                _set_aside.clear()
