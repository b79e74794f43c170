"""Where the live pictures' marks go, in per cent of their frame, so that they fit any width."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bwdask.monitor.findings import Findings
from bwdask.monitor.tile_map import Picture, State

_QUIET, _LOUD = (158, 202, 240), (20, 60, 150)
_COLOURS = {State.WAITING: (128, 128, 128, 40), State.RUNNING: (255, 157, 46, 255), State.FAILED: (214, 39, 40, 255)}
# The axis stops this many times the noise's spread above it, so that one line cannot flatten all the rest.
_HEADROOM = 2.5
# With more bands than this, a band's loudest value says enough.
_MOST_WITH_PEAKS = 40


@dataclass(frozen=True)
class Axis:
    low: float
    high: float

    def place(self, values: Any) -> Any:
        """Per cent of the way along. An axis of one value has it in the middle."""
        offsets, width = np.subtract(values, self.low), self.high - self.low
        return np.clip(100 * offsets / width if width else 50 + 0 * offsets, 0, 100).round(2).tolist()

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """Two to five round values: their places and labels."""
        if self.high <= self.low:
            return [(50, f"{self.low:.10g}")]
        least = (self.high - self.low) / 4.5
        decade = 10 ** math.floor(math.log10(least))
        step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= least)
        values = step * np.arange(math.ceil(self.low / step - 1e-6), math.floor(self.high / step + 1e-6) + 1)
        digits = max(0, -math.floor(math.log10(step) + 1e-9))
        return [(self.place(value), f"{value:.{digits}f}") for value in values]


def loudest_chart(picture: Picture, findings: Findings, freq: NDArray, scores: NDArray) -> dict[str, Any]:
    """Each column's loudest value and what noise would give, with the candidates at `freq` and `scores`."""
    loudest = np.fmax.reduce(picture.loudest, axis=1).astype(float)
    low, middle, high = (findings.noise(picture.n_templates, chance) for chance in (0.99, 0.5, 0.01))
    x, shown = Axis(picture.edges[0], picture.edges[-1]), np.flatnonzero(np.isfinite(loudest + middle))
    if not shown.size:
        return {"x": x}
    peaks = np.flatnonzero(np.isfinite(findings.peaks) & (loudest.size <= _MOST_WITH_PEAKS))
    spread = float(np.max((high - low)[shown]))
    bottom = min(np.nanmin(loudest), np.nanmin(low) - (0.3 * spread if peaks.size else 0))
    top = np.clip(np.nanmax(loudest), np.nanmax(high), np.nanmax(high) + _HEADROOM * spread)
    y = Axis(bottom - 0.05 * (top - bottom), top + 0.14 * (top - bottom))
    edges = x.place(picture.edges) if x.high > x.low else [0, 100]
    heights = [y.place(np.minimum(values, top)) for values in (loudest, low, middle, high)]
    columns = [
        {"left": edges[i], "right": edges[i + 1], "value": loudest[i], "freq": picture.edges[i : i + 2]}
        | dict(zip(("loudest", "low", "middle", "high"), (height[i] for height in heights), strict=True))
        | {"is_loud": loudest[i] > high[i], "is_beyond": loudest[i] > top}
        for i in shown
    ]
    dots = [(100 * (i + 0.5) / findings.peaks.size, findings.peaks[i]) for i in peaks]
    marks: list[dict[str, Any]] = []
    for number, (left, score) in enumerate(zip(x.place(freq), scores.tolist(), strict=True), 1):
        height = y.place(min(score, top))
        if score > y.low and all(abs(left - mark["left"]) > 6 or abs(height - mark["height"]) > 9 for mark in marks):
            marks.append({"number": number, "left": left, "height": height, "beyond": score if score > top else None})
    dots = [(round(left, 2), y.place(min(score, top))) for left, score in dots if score > y.low]
    return {"x": x, "y": y, "columns": columns, "dots": dots, "marks": marks}


def tile_image(picture: Picture) -> str:
    """A PNG as a URL, with a pixel for each of the map's. Finished tiles are darker the louder they are."""
    known = picture.loudest[np.isfinite(picture.loudest)]
    # The few loudest pixels would leave the rest all one colour.
    low, high = np.percentile(known, [0, 98]) if known.size else (0, 1)
    shade = np.clip(np.nan_to_num((picture.loudest - low) / max(high - low, 1)), 0, 1)[..., None]
    opacity = np.where(picture.state == State.DONE, 255, 130)
    pixels = np.dstack([(1 - shade) * _QUIET + shade * _LOUD, opacity])
    for state, colour in _COLOURS.items():
        pixels[picture.state == state] = colour
    Image.fromarray(np.rot90(pixels).astype(np.uint8)).save(file := io.BytesIO(), "png", compress_level=1)
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"


def trace(values: Sequence[float]) -> str:
    """The points of an SVG line from 0 to the greatest value, in a square of 100."""
    heights = 100 - 90 * np.array(values, float) / (max(values, default=0) or 1)
    return " ".join(f"{x:.1f},{y:.0f}" for x, y in zip(np.linspace(0, 100, len(values)), heights, strict=True))
