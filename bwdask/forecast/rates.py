"""The time that a unit of each stage's work takes: built in, or from this user's calibration."""

import json
import math
import os
from contextlib import suppress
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
_RELEASED_FOLD = 0.4


def calibration_file() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "bwdask", "calibration.json")


@cache
def _warn_of_damage(path: Path) -> None:
    warn(f"The calibration in {path} is damaged, so forecasts use the built-in rates. Run `bwdask calibrate` again.")


def current_rates() -> dict[str, float]:
    """This user's calibration if there is a sound one, or else `BUILT_IN_RATES` itself."""
    path = calibration_file()
    if not os.path.exists(path):
        return BUILT_IN_RATES
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        saved = json.loads(path.read_bytes())
        saved = {stage: float(rate) for stage, rate in saved.items()}
        if "tracking" not in saved:
            # The first release's engine had other stages. Its fold still tells the machine's speed.
            speed = saved["fold"] / _RELEASED_FOLD
            saved = {stage: speed * rate for stage, rate in BUILT_IN_RATES.items()} | {"lal": saved["lal"]}
        rates = {stage: saved[stage] for stage in BUILT_IN_RATES}
        if all(0 < rate < math.inf for rate in rates.values()):
            return rates
    _warn_of_damage(path)
    return BUILT_IN_RATES


def save_rates(rates: dict[str, float]) -> None:
    path = calibration_file()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(rates, indent=1))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Set XDG_CONFIG_HOME to a writable folder.") from None
