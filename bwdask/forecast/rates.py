"""The time that a unit of each stage's work takes: built in, or from this user's calibration.

The stages are those of the fast engine, which docs/method.md describes; "tracking" for the sum over paths; and "lal"
for the whole of the reference engine.
"""

import json
import math
import os
from functools import cache
from pathlib import Path

from bwdask.console import warn
from bwdask.errors import InputError

# Nanoseconds for a unit of each stage's work, on a 2.45 GHz AMD EPYC 7003 with all cores busy.
BUILT_IN_RATES = {
    "series": 58.0,
    "anchor": 17.0,
    "fold": 0.3,
    "lags": 4.2,
    "nodes": 0.03,
    "transform": 1.2,
    "scan": 1.0,
    "tracking": 0.35,
    "lal": 148.0,
}
# The first release's rate for its fold, on a machine that has the rates above.
_FIRST_RELEASE_FOLD = 0.4


def calibration_file() -> Path:
    """Return the path at which this user's calibration is saved."""
    config_folder = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    return Path(config_folder, "bwdask", "calibration.json")


def _read_calibration(path: Path) -> dict[str, float] | None:
    """Read the rates in a file. Returns None if it is damaged."""
    try:
        saved = {stage: float(rate) for stage, rate in json.loads(path.read_bytes()).items()}
        if "tracking" not in saved:
            # The first release's engine had other stages. Its fold still tells how slow the machine is.
            slowness = saved["fold"] / _FIRST_RELEASE_FOLD
            saved = {stage: slowness * rate for stage, rate in BUILT_IN_RATES.items()} | {"lal": saved["lal"]}
        rates = {stage: saved[stage] for stage in BUILT_IN_RATES}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    return rates if all(0 < rate < math.inf for rate in rates.values()) else None


@cache
def _warn_once_of_damage(path: Path) -> None:
    warn(f"The calibration in {path} is damaged, so forecasts use the built-in rates. Run `bwdask calibrate` again.")


def current_rates() -> dict[str, float]:
    """Return this user's calibration if there is a sound one, or else the very object `BUILT_IN_RATES`."""
    path = calibration_file()
    if not os.path.exists(path):
        return BUILT_IN_RATES
    rates = _read_calibration(path)
    if rates is None:
        _warn_once_of_damage(path)
        return BUILT_IN_RATES
    return rates


def save_rates(rates: dict[str, float]) -> None:
    """Save rates as this user's calibration."""
    path = calibration_file()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(rates, indent=1))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Set XDG_CONFIG_HOME to a writable folder.") from None
