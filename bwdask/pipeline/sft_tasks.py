"""The workers' tasks for `sft_checks.py`. Each answers only for the files that its worker can see.

A task's first argument is the pool's shared object, which these tasks do not need.
"""

import os
from typing import Any

from bwdask.data.sft_files import is_in_sight
from bwdask.data.sft_memory import Scan, Stamp, scan
from bwdask.formats import sft

# Each file's path, with its size and times as the driver sees them.
Files = dict[str, Stamp]


def _visible_paths(files: Files) -> list[str]:
    """Return the paths at which this worker can read the same file as the driver."""
    return [
        path
        for path, stamp in files.items()
        if os.access(path, os.R_OK) and is_in_sight(path, stamp.size, stamp.modified)
    ]


def scan_files(_: Any, files: Files, low: float, high: float) -> dict[str, Scan]:
    """Read the headers of each file, or only its first header if it holds none of `low` to `high` Hz."""
    return {path: scan(path, low, high) for path in _visible_paths(files)}


def verify_files(_: Any, files: Files) -> dict[str, None]:
    """Verify each file's checksums, and raise an error for a corrupt file. The result's keys are the sound files."""
    paths = _visible_paths(files)
    sft.validate(paths)
    return dict.fromkeys(paths)
