"""The workers' part of `sft_checks.py`."""

import os
from typing import Any

from bwdask.data.sft_index import is_in_sight
from bwdask.data.sft_memory import Scan, Stamp, scan
from bwdask.formats import sft

Files = dict[str, Stamp]


def _in_sight(files: Files) -> list[str]:
    return [
        path
        for path, stamp in files.items()
        if os.access(path, os.R_OK) and is_in_sight(path, stamp.size, stamp.modified)
    ]


def scan_files(_: Any, files: Files, low: float, high: float) -> dict[str, Scan]:
    return {path: scan(path, low, high) for path in _in_sight(files)}


def verify_files(_: Any, files: Files) -> dict[str, None]:
    sft.validate(paths := _in_sight(files))
    return dict.fromkeys(paths)
