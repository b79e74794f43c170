"""Tasks on Dask workers and batch jobs. It knows nothing of searches.

Dask applies its user's settings as it is imported. Where there are any, that is done here first, and guarded.
"""

import os
import re
import sys
from pathlib import Path

from bwdask.console import warn


def _has_dask_settings() -> bool:
    folders = map(Path, ("/etc/dask", f"{sys.prefix}/etc/dask", os.path.expanduser("~/.config/dask")))
    try:
        files = (file for folder in folders for file in folder.glob("*.*"))
        return any(name.startswith("DASK_") for name in os.environ) or any(
            re.search(rb"(?m)^\s*[^#\s]", file.read_bytes()) for file in files
        )
    except OSError:
        return True


def _import_dask() -> None:
    from bwdask.formats.settings import skipping_bad_settings

    with skipping_bad_settings("Dask"):
        import dask
    try:
        import distributed
    except Exception as error:
        warn(f"Dask cannot start with your settings for 'distributed' and 'logging', so they are unused: {error!r}")
        for name in [name for name in sys.modules if name.partition(".")[0] == "distributed"]:
            del sys.modules[name]
        for section in ("distributed", "logging"):
            dask.config.config.pop(section, None)
        import distributed  # noqa: F401


if "distributed" not in sys.modules and _has_dask_settings():
    _import_dask()
