"""A commented search file to start from, filled in from a folder of SFTs and a par file or another search."""

import os
import textwrap
from fractions import Fraction
from pathlib import Path
from typing import Any

import jinja2
import tomli_w

from bwdask.cli.starter_band import describe_held, held_bands
from bwdask.cli.starter_source import Starter, blank_starter, starter_from_par, starter_like, time_span
from bwdask.data.noise_check import Glance, glance
from bwdask.data.sft_files import SftFiles
from bwdask.data.sft_index import index_sfts
from bwdask.formats.paths import expanded, patterns_in
from bwdask.formats.times import DAY, utc_date
from bwdask.physics.noise_levels import implausible_noise
from bwdask.search.model import Search

# 1/sqrt(Hz). The level that is assumed where the SFTs hold no noise: a round number, near that of the detectors.
_USUAL_NOISE = 1e-23
_COMMENT_WIDTH = 116


def _as_toml(value: Any) -> str:
    """Write a value on one line. tomli_w alone would spread lists and tables over several."""
    if isinstance(value, dict):
        pairs = ", ".join(f"{key} = {_as_toml(item)}" for key, item in value.items())
        return f"{{ {pairs} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def _as_comment(text: str) -> str:
    """Escape line breaks and other control characters, which would end a TOML comment."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def _assumed_noise(starter: Starter, noise: dict[str, Glance]) -> float | dict[str, float] | None:
    """Return the level to assume where a running median cannot give one, and add a warning that says why."""
    if not any(found.has_noise for found in noise.values()):
        starter.warnings.append(f"The SFTs seem to hold no noise, so assume_sqrt_sn is set to {_USUAL_NOISE}.")
        return _USUAL_NOISE
    if starter.room.fits_median:
        return None
    starter.warnings.append(
        "The SFTs are too narrow for a running median, so assume_sqrt_sn is set from a few of them. That suits "
        "steady noise alone: for real data, use wider SFTs."
    )
    return {name: float(f"{found.level or _USUAL_NOISE:.3g}") for name, found in noise.items()}


def _level_warnings(noise: dict[str, Glance], freq: float) -> list[str]:
    """Warn of each detector whose SFTs hold a noise level that no detector has."""
    problems = {name: implausible_noise(found.level, freq) for name, found in noise.items() if found.has_noise}
    return [f"The {name} SFTs: {problem}" for name, problem in problems.items() if problem]


def _relative_patterns(folder: str, destination: Path) -> list[str]:
    """Return the user's folder or pattern as the new file must name it."""
    file_folder = Path(expanded(destination)).resolve().parent
    return [os.path.relpath(os.path.realpath(pattern), file_folder) for pattern in patterns_in(folder)]


def _summary(source: SftFiles) -> str:
    start, end = time_span(source)
    counts = ", ".join(f"{times.size:,} of {name}" for name, times in source.times.items())
    days = (end - start) / DAY
    return f"{counts}, {source.tsft:g} s long, over {days:.1f} days from GPS {start:.0f} ({utc_date(start)})"


def _comment_lines(starter: Starter) -> list[str]:
    """Return the warnings and notes, wrapped for the top of the file."""
    remarks = [f"WARNING: {warning}" for warning in starter.warnings] + starter.notes
    lines = []
    for remark in remarks:
        lines += textwrap.wrap(_as_comment(remark), _COMMENT_WIDTH, subsequent_indent="  ")
    return lines


def make_starter(
    folder: str,
    destination: Path,
    like: Search | None = None,
    par: Path | None = None,
    harmonic: Fraction | None = None,
) -> Starter:
    """Return a first search file, to be written at `destination`.

    bwdask knows no ephemeris, so without `like` or `par` the target and the orbit are left blank.
    The wave is at `harmonic` times the par file's spin, by default twice.
    """
    source = index_sfts([folder])
    if par:
        starter = starter_from_par(folder, source, par, harmonic)
    elif like:
        starter = starter_like(folder, source, like)
    else:
        starter = blank_starter(source)

    freq = sum(starter.space["freq"]) / 2
    if len(held_bands(source)) > 1:
        starter.notes.append(
            f"The SFTs have gaps in frequency: they hold {describe_held(source, freq)}. A search must stay within one "
            "of these ranges, so write a file for each."
        )
    noise = {name: glance(source, name, freq) for name in source.times}
    starter.warnings += _level_warnings(noise, freq)
    assumed = _assumed_noise(starter, noise)

    loader = jinja2.PackageLoader("bwdask.cli", ".")
    environment = jinja2.Environment(loader=loader, trim_blocks=True, keep_trailing_newline=True)
    environment.filters |= {"toml": _as_toml, "comment": _as_comment}
    starter.text = environment.get_template("starter.toml.j2").render(
        vars(starter),
        name=destination.name,
        summary=_summary(source),
        remarks=_comment_lines(starter),
        sfts=_relative_patterns(folder, destination),
        detectors=list(source.times),
        clean=assumed is None,
        assumed=assumed,
        window_known=source.taper_known,
        room=tuple(starter.room.band),
    )
    return starter
