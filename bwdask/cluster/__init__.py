"""Tasks on Dask workers and batch jobs. It knows nothing of searches.

Dask applies its user's settings as it is imported. Where there are any, that is done here first, so that
an error can name them.
"""

import os
import re
import sys
from pathlib import Path

from bwdask.surroundings import import_with_settings


def _has_dask_settings() -> bool:
    folders = map(Path, ("/etc/dask", f"{sys.prefix}/etc/dask", os.path.expanduser("~/.config/dask")))
    try:
        files = (file for folder in folders for file in folder.glob("*.*"))
        return any(name.startswith("DASK_") for name in os.environ) or any(
            re.search(rb"(?m)^\s*[^#\s]", file.read_bytes()) for file in files
        )
    except OSError:
        return True


if "distributed" not in sys.modules and _has_dask_settings():
    import_with_settings("distributed")
