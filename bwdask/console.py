"""Text for people: numbers with sensible digits, and messages on standard error, which are never read as markup."""

import math
from collections.abc import Sequence
from typing import Any

from rich.console import Console

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
# With COLUMNS=0, as some containers set it, rich would print nothing.
if not console.width:
    console.width = 80


# The unit of each result that has one, by its name.
UNITS = {
    "freq": "Hz",
    "freq_mid": "Hz",
    "freq_low": "Hz",
    "freq_high": "Hz",
    "notch": "Hz",
    "fdot": "Hz/s",
    "max_fdot": "Hz/s",
    "asini": "ls",
    "period": "s",
    "duration": "s",
    "line_time": "s",
    "tasc": "GPS s",
    "tasc_mid": "GPS s",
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
_SECONDS_IN = {"years": 31_557_600, "days": 86_400, "h": 3600, "min": 60}


def say(message: str) -> None:
    console.print(message)


def warn(message: str) -> None:
    console.print(f"Warning: {message}", style="yellow")


def in_columns(rows: Sequence[Sequence[str]]) -> str:
    """Align rows of text in columns. Every line ends in a line break."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in rows)


def readable_time(seconds: float) -> str:
    """Return a duration in the largest unit that gives a number of at least 2."""
    for unit, size in _SECONDS_IN.items():
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.0f} s"


def readable(name: str, value: Any) -> str:
    """Return a result with as many digits as a person needs, which depends on its name. NaN becomes blank."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    is_statistic = any(word in name for word in ("2F", "log10", "score", "power", "loudest"))
    default_format = ".2f" if is_statistic else ".3g"
    return format(value, _FORMATS.get(name, default_format))
