"""Libraries' own settings files. Dask and Zarr read theirs on import, and one that is not valid would stop them."""

import builtins
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import yaml

from bwdask.console import warn

_READERS = ("dask.config", "donfig.config_obj")


@contextmanager
def skipping_bad_settings(library: str) -> Iterator[None]:
    """For the import of a library. Neither has an option for this, so such a file is made to look empty to it."""
    usual = builtins.open

    def tolerant(file: Any, *arguments: Any, **options: Any) -> Any:
        if arguments or options or sys._getframe(1).f_globals.get("__name__") not in _READERS:
            return usual(file, *arguments, **options)
        try:
            with usual(file) as opened:
                if isinstance(yaml.load(opened, getattr(yaml, "CSafeLoader", yaml.SafeLoader)), dict | None):
                    return usual(file)
            problem = "'key: value' lines are wanted"
        except (yaml.YAMLError, ValueError) as error:
            problem = " ".join(str(error).split())
        warn(f"{library}'s settings in {file} are not valid, and are unused: {problem}")
        return io.StringIO()

    builtins.open = tolerant
    try:
        yield
    finally:
        builtins.open = usual
