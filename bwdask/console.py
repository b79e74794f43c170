"""Text for people: numbers with sensible digits, and messages on standard error, which are never read as markup."""

import math
from typing import Any

from rich.console import Console

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
# With COLUMNS=0, as some containers set it, rich would print nothing.
if not console.width:
    console.width = 80


def say(message: str) -> None:
    console.print(message)


def warn(message: str) -> None:
    console.print(f"Warning: {message}", style="yellow")


def readable_time(seconds: float) -> str:
    """A duration in the largest unit of which it holds two."""
    for unit, size in (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.0f} s"


UNITS = {
    **dict.fromkeys(("freq", "freq_mid", "freq_low", "freq_high", "notch"), "Hz"),
    **dict.fromkeys(("period", "duration", "line_time"), "s"),
    **dict.fromkeys(("fdot", "max_fdot"), "Hz/s"),
    "asini": "ls",
    "tasc": "GPS s",
}
_FORMATS = {
    "freq": ".7f",
    "freq_mid": ".7f",
    "asini": ".6f",
    "period": ".4f",
    "tasc": ".2f",
    "freq_low": ".4f",
    "freq_high": ".4f",
    "duration": ".0f",
    "line_time": ".0f",
    "loudest": ".1f",
}


def readable(name: str, value: Any) -> str:
    """A value with as many digits as a person needs."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    usual = ".2f" if "2F" in name or "log10" in name else ".3g"
    return "" if math.isnan(value) else format(value, _FORMATS.get(name, usual))
