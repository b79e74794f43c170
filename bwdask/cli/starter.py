"""A commented search file to start from, filled in from a folder of SFTs."""

import json
import os
from pathlib import Path
from typing import Any

import tomli_w

from bwdask.data.dataset import EARTH_SPEED, MIN_WING, fastest_orbit, longest_sft
from bwdask.data.sft_index import index_sfts
from bwdask.errors import InputError
from bwdask.formats.tables import NANOSECONDS
from bwdask.formats.units import DAY
from bwdask.physics.windows import median_window, median_wing
from bwdask.search.model import Search

_BLANK = '"FILL IN"'
_WINDOW_HINT = '# window = "hann"  # these SFTs do not record theirs; or the parameter of a Tukey window\n'
_FIRST_BAND = 0.1
# For the band that is left after the Doppler shifts, where the orbit is not known yet.
_TYPICAL_SPEED = 3e-4
_TEXT = """\
# A bwdask search. Check it, and see what it will cost, with: bwdask plan {name}
# The SFTs: {summary}.

[target]
name = {target[name]}
ra = {target[ra]}  # "hh:mm:ss.s", "244.98 deg", or radians
dec = {target[dec]}  # "-dd:mm:ss.s", "-15.64 deg", or radians

[data]
sfts = [{folder}]  # globs, folders or list files, relative to this file
clean = true  # takes out instrumental lines and glitches
# lines = ["H1_lines.csv"]  # known lines, beside those that it finds
{window}
[segments]
duration = "1 d"  # longer segments reach deeper, if the source's spin stays steady for so long

[space]  # [low, high] is searched; a single number is held fixed
freq = [{low:.3f}, {first:.3f}]  # Hz; these SFTs allow up to about {high:.3f}
# Take the orbit from the latest published ephemeris: a search finds nothing outside these ranges.
asini = {space[asini]}  # light-seconds
period = {space[period]}  # s; or {{ mean = ..., sigma = ... }}, with n_sigma
tasc = {space[tasc]}  # GPS s at the barycentre, at any epoch; or a mean and sigma
{optional}

[bank]
max_mismatch = 0.1  # the most signal power lost between templates; smaller costs more

[toplist]
size = 1000
# rank_by = "log10BSGL"  # keeps lines in one detector off the top
"""


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {item}' for key, item in value.items())} }}"
    return json.dumps(value) if isinstance(value, list) else tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def starter_text(folder: Path, destination: Path, like: Search | None) -> str:
    """`like` supplies the target and the orbit. bwdask knows no ephemeris, so without it they are left blank."""
    source = index_sfts([str(folder)])
    strips = [[strip for strip in source.strips if strip.detector == name] for name in source.times]
    bottom = max(min(strip.bins.start for strip in own) for own in strips) / source.tsft
    top = min(max(strip.bins.stop for strip in own) for own in strips) / source.tsft
    orbit = like and fastest_orbit(like.space)
    shift = EARTH_SPEED + (orbit.max_speed if orbit else _TYPICAL_SPEED)
    wing = (MIN_WING + 4 + median_wing(median_window(source.taper))) / source.tsft
    low, high = (bottom + wing) / (1 - shift) + 1e-3, (top - wing) / (1 + shift) - 1e-3
    if low >= high:
        raise InputError(
            f"The SFTs share only {bottom:.3f} to {top:.3f} Hz, but at least {top - bottom + low - high:.3f} Hz is "
            "wanted for the Doppler shifts and the running median. Use wider SFTs."
        )
    if orbit:
        # LAL's limit on the length falls as the root of the frequency.
        high = min(high, (longest_sft(1.0, orbit) / source.tsft) ** 2 - 1e-3)
        if low >= high:
            raise InputError(
                f"The SFTs are too long for this orbit: found {source.tsft:g} s, but at most "
                f"{int(longest_sft(low, orbit))} s is wanted at {low:.1f} Hz. Make shorter SFTs (see docs/strain.md)."
            )
    tables = like.to_dict() if like else {"target": {"name": ""}, "space": {}}
    target = {key: _toml(tables["target"][key]) if key in tables["target"] else _BLANK for key in ("name", "ra", "dec")}
    space = {key: _toml(tables["space"][key]) if like else _BLANK for key in ("asini", "period", "tasc")}
    optional = [f"{key} = {_toml(value)}" for key in ("kappa", "eta", "n_sigma") if (value := tables["space"].get(key))]
    first, last = (pick(time for times in source.times.values() for time in times[[0, -1]]) for pick in (min, max))
    days = (last - first) / NANOSECONDS / DAY
    counts = ", ".join(f"{times.size:,} of {name}" for name, times in source.times.items())
    return _TEXT.format(
        name=repr(destination.name)[1:-1],
        summary=f"{counts}, {source.tsft:g} s long, over {days:.1f} days from GPS {first // NANOSECONDS}",
        folder=_toml(os.path.relpath(folder.resolve(), destination.resolve().parent)),
        window="" if source.taper_known else _WINDOW_HINT,
        low=low,
        first=min(high, low + _FIRST_BAND),
        high=high,
        target=target,
        space=space,
        optional="\n".join(optional)
        or "# kappa = [-1e-3, 1e-3]  # e cos(argp), and eta = e sin(argp); both default to 0",
    )
