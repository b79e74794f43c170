"""The live charts as lists of marks, for `templates/view.html` to draw.

Positions are in per cent of a chart's frame, from its left and from its top, so that the charts fit any width.
"""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bwdask.console import readable
from bwdask.monitor.findings import Candidate, Findings
from bwdask.monitor.tile_map import Area, Picture, State

# The numbers in this file were all chosen by eye. The key in view.html repeats the colours.
_QUIET_COLOUR = (158, 202, 240)
_LOUD_COLOUR = (20, 60, 150)
_STATE_COLOURS = {
    State.WAITING: (128, 128, 128, 40),
    State.RUNNING: (255, 157, 46, 255),
    State.FAILED: (214, 39, 40, 255),
}
_PARTLY_DONE_OPACITY = 130
# The colours end at this percentile, or the few loudest pixels would leave the rest all one colour.
_DARKEST_PERCENTILE = 98
# The axis stops this many times the noise's spread above the noise, so that one loud line cannot flatten the rest.
_HEADROOM = 2.5
# With more columns than this, the dots would crowd the chart, so they show only when it is zoomed.
_MOST_COLUMNS_WITH_DOTS = 40
# Two candidates' numbers must be this far apart (per cent), across or down.
_LABEL_WIDTH = 6
_LABEL_HEIGHT = 9


class Tick(NamedTuple):
    position: float
    label: str


@dataclass(frozen=True)
class Axis:
    """A linear axis. A vertical one runs from `low` at the bottom to `high` at the top."""

    low: float
    high: float
    is_vertical: bool = False

    def position(self, values: Any) -> Any:
        """The position of each value along the axis, in per cent. On an axis with no width, every position is 50."""
        offsets = np.subtract(values, self.low)
        width = self.high - self.low
        shares = np.clip(offsets / width, 0, 1) if width else np.full_like(offsets, 0.5, float)
        if self.is_vertical:
            shares = 1 - shares
        # Four decimals are still under a pixel at the highest zoom.
        return np.round(100 * shares, 4).tolist()

    def extent(self, low: float, high: float) -> tuple[float, float]:
        """The position at which a range begins, and its size. On an axis of one value, a range fills the frame."""
        if self.high <= self.low:
            return 0, 100
        start, end = sorted(self.position([low, high]))
        return start, round(end - start, 4)

    @property
    def ticks(self) -> list[Tick]:
        """Up to five round values. zoom.js does the same for a zoomed axis."""
        if self.high <= self.low:
            return [Tick(50, f"{self.low:.10g}")]
        least_step = (self.high - self.low) / 4.5
        decade = 10 ** math.floor(math.log10(least_step))
        step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= least_step)
        # The small margins keep a tick that rounding has put just beyond an end.
        first = math.ceil(self.low / step - 1e-6)
        last = math.floor(self.high / step + 1e-6)
        digits = max(0, -math.floor(math.log10(step) + 1e-9))
        return [Tick(self.position(value), f"{value:.{digits}f}") for value in step * np.arange(first, last + 1)]


class Box(NamedTuple):
    left: float
    width: float
    top: float
    height: float
    tooltip: str = ""


class Point(NamedTuple):
    left: float
    top: float
    text: str


class ChartColumn(NamedTuple):
    """One band, or a few together: the range and the median of the loudest score in noise, and the loudest found."""

    noise: Box
    median: float
    loudest: float
    is_above_noise: bool
    tooltip: str


@dataclass(frozen=True)
class LoudestChart:
    """The loudest scores against frequency. `dots` are the peaks, and `labels` the candidates' numbers."""

    y: Axis | None = None
    columns: Sequence[ChartColumn] = ()
    dots: Sequence[Point] = ()
    labels: Sequence[Point] = ()
    is_crowded: bool = False


@dataclass(frozen=True)
class TileChart:
    """The map of the tiles: a PNG as a URL, and the boxes that carry its tooltips."""

    y: Axis
    image: str
    boxes: list[Box]


def loudest_chart(
    x: Axis, picture: Picture, findings: Findings, candidates: list[Candidate], score_name: str
) -> LoudestChart:
    """Lay out each column's loudest score beside what noise would give, with the peaks and the candidates."""
    loudest = np.fmax.reduce(picture.loudest, axis=1).astype(float)
    noise_low = findings.noise(picture.n_templates, 0.99)
    noise_median = findings.noise(picture.n_templates, 0.5)
    noise_high = findings.noise(picture.n_templates, 0.01)
    begun = np.flatnonzero(np.isfinite(loudest) & np.isfinite(noise_median))
    if not begun.size:
        return LoudestChart()

    spread = np.max((noise_high - noise_low)[begun])
    bottom = min(np.nanmin(loudest), np.nanmin(noise_low) - 0.3 * spread)
    # A higher score is drawn at the ceiling. The margin above that is for the labels.
    ceiling = np.clip(np.nanmax(loudest), np.nanmax(noise_high), np.nanmax(noise_high) + _HEADROOM * spread)
    y = Axis(bottom - 0.05 * (ceiling - bottom), ceiling + 0.14 * (ceiling - bottom), is_vertical=True)

    columns = []
    for column in begun:
        low, high = picture.edges[column : column + 2]
        tooltip = (
            f"{low:.4f} to {high:.4f} Hz\nloudest {score_name} {loudest[column]:.1f}\n"
            f"noise would give {noise_low[column]:.1f} to {noise_high[column]:.1f}"
        )
        columns.append(
            ChartColumn(
                noise=Box(*x.extent(low, high), *y.extent(noise_low[column], noise_high[column])),
                median=y.position(noise_median[column]),
                loudest=y.position(min(loudest[column], ceiling)),
                is_above_noise=loudest[column] > noise_high[column],
                tooltip=tooltip,
            )
        )
    dots = _dots(x, y, ceiling, findings.peaks, score_name)
    return LoudestChart(y, columns, dots, _labels(x, y, ceiling, candidates), loudest.size > _MOST_COLUMNS_WITH_DOTS)


def _dots(x: Axis, y: Axis, ceiling: float, peaks: NDArray, score_name: str) -> list[Point]:
    peaks = peaks[peaks["score"] > y.low]
    # The loudest dot is drawn last, so that where dots overlap the pointer finds it.
    peaks = peaks[np.argsort(peaks["score"])]
    lefts = x.position(peaks["freq"])
    tops = y.position(np.minimum(peaks["score"], ceiling))
    dots = []
    for left, top, (freq, asini, score) in zip(lefts, tops, peaks[["freq", "asini", "score"]].tolist(), strict=True):
        tooltip = f"{score_name} {score:.1f}\n{readable('freq', freq)} Hz\nasini {readable('asini', asini)} ls"
        dots.append(Point(left, top, tooltip))
    return dots


def _labels(x: Axis, y: Axis, ceiling: float, candidates: list[Candidate]) -> list[Point]:
    """The number of each candidate that has room for it, and the score of any that is off the scale."""
    labels: list[Point] = []
    for number, candidate in enumerate(candidates):
        score = candidate.entry["score"]
        left = x.position(candidate.entry["freq"])
        top = y.position(min(score, ceiling))
        overlaps = any(
            abs(left - other.left) <= _LABEL_WIDTH and abs(top - other.top) <= _LABEL_HEIGHT for other in labels
        )
        if score > y.low and not overlaps:
            # The ceiling may be this very score, rounded to single precision.
            is_off_scale = score > ceiling and not np.isclose(score, ceiling)
            labels.append(Point(left, top, f"{number} ↑{score:.0f}" if is_off_scale else str(number)))
    return labels


def tile_chart(x: Axis, asini: tuple[float, float], picture: Picture, score_name: str) -> TileChart:
    """Lay out the map of the tiles, given the searched range of asini (ls)."""
    y = Axis(*asini, is_vertical=True)
    boxes = [Box(*x.extent(*area.freq), *y.extent(*area.asini), _describe(area, score_name)) for area in picture.areas]
    return TileChart(y, tile_image(picture), boxes)


def _describe(area: Area, score_name: str) -> str:
    n_waiting = len(area.tiles) - area.n_done - area.n_running - area.n_failed
    counts = {"done": area.n_done, "running": area.n_running, "failed": area.n_failed, "waiting": n_waiting}
    if len(area.tiles) == 1:
        state = next(name for name, count in counts.items() if count > 0)
        heading = f"tile {area.tiles[0]}: {state}"
    else:
        states = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count > 0)
        heading = f"tiles {area.tiles[0]} to {area.tiles[-1]}: {states}"
    lines = [heading, "{:.4f} to {:.4f} Hz".format(*area.freq), "asini {:.6g} to {:.6g} ls".format(*area.asini)]
    if math.isfinite(area.loudest):
        lines.append(f"loudest {score_name} {area.loudest:.1f}")
    return "\n".join(lines)


def tile_image(picture: Picture) -> str:
    """The map as a PNG in a URL. Finished tiles are darker the louder they are."""
    scores = picture.loudest[np.isfinite(picture.loudest)]
    lightest, darkest = np.percentile(scores, [0, _DARKEST_PERCENTILE]) if scores.size else (0, 1)
    darkness = np.nan_to_num((picture.loudest - lightest) / max(darkest - lightest, 1))
    darkness = np.clip(darkness, 0, 1)[..., None]
    colours = (1 - darkness) * _QUIET_COLOUR + darkness * _LOUD_COLOUR
    opacity = np.where(picture.state == State.DONE, 255, _PARTLY_DONE_OPACITY)
    pixels = np.dstack([colours, opacity])
    for state, colour in _STATE_COLOURS.items():
        pixels[picture.state == state] = colour

    png = io.BytesIO()
    Image.fromarray(np.rot90(pixels).astype(np.uint8)).save(png, "png", compress_level=1)
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"


def sparkline(values: Sequence[float]) -> str:
    """The points of an SVG line through some values, in a square of 100. Zero is at the bottom."""
    highest = max(values, default=0) or 1
    lefts = np.linspace(0, 100, len(values))
    tops = 100 - 90 * np.array(values, float) / highest
    return " ".join(f"{left:.1f},{top:.0f}" for left, top in zip(lefts, tops, strict=True))
