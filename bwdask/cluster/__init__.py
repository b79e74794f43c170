"""Tasks on Dask workers and batch jobs. It knows nothing of searches. Start reading at `pool.py`.

Dask applies its user's settings as it is imported. Where there are any, it is imported here, to name a broken one.
"""

import os
import re
import sys
from pathlib import Path

from bwdask.surroundings import import_with_settings


def _has_dask_settings() -> bool:
    """A file of comments alone does not count."""
    folders = ("/etc/dask", f"{sys.prefix}/etc/dask", os.path.expanduser("~/.config/dask"))
    try:
        contents = [file.read_bytes() for folder in folders for file in Path(folder).glob("*.*")]
    except OSError:
        return True
    has_variables = any(name.startswith("DASK_") for name in os.environ)
    return has_variables or any(re.search(rb"(?m)^\s*[^#\s]", content) for content in contents)


if "distributed" not in sys.modules and _has_dask_settings():
    import_with_settings("distributed")
