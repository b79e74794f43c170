"""Drawing the search's page of the dashboard. It runs on the scheduler, where `cluster/pages.py` hosts it."""

import pickle
from html import escape
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import ColorBar, ColumnDataSource, Div, LinearColorMapper, Range1d
from bokeh.palettes import Viridis256
from bokeh.plotting import figure

from bwdask.monitor.summary import STYLE, toplist_html, totals_html

_STATES = {
    "waiting": "#e3e3e3",
    "partly done": "#ffffff80",
    "done": "#00000000",
    "running": "#ff9d2e",
    "failed": "#d62728",
}


def _legend() -> str:
    swatches = _STATES | {"partly done": "#90c8c5", "done": "#21918c"}
    keys = (f'<span style="color:{colour}">&#9632;</span> {state}' for state, colour in swatches.items())
    return " &nbsp; ".join(keys) + " &nbsp; (finished tiles take the colour of their loudest sum2F)"


class SearchPage:
    """A snapshot is a title, the progress, the toplist's columns and first rows, and a `TileMap` picture."""

    def __init__(self, snapshots: list[bytes], document: Document) -> None:
        self._snapshots, self._shown = snapshots, b""
        self._totals, self._top = Div(name="totals", sizing_mode="stretch_width"), Div(sizing_mode="stretch_width")
        self._images = ColumnDataSource({key: [] for key in ("loudest", "state", "x", "y", "dw", "dh")})
        self._curve = ColumnDataSource({key: [] for key in ("freq", "loudest", "expected")})
        self._colours, self._freq, self._asini = (
            LinearColorMapper(Viridis256, nan_color="#00000000"),
            Range1d(),
            Range1d(),
        )
        common: dict[str, Any] = {"x_axis_label": "frequency (Hz)", "sizing_mode": "stretch_width", "height": 340}
        common |= {"x_range": self._freq, "tools": "box_zoom,reset,save"}
        tiles = figure(title="Tiles", y_axis_label="asini (light-seconds)", y_range=self._asini, **common)
        states = LinearColorMapper(list(_STATES.values()), low=-0.5, high=len(_STATES) - 0.5)
        for name, mapper in (("loudest", self._colours), ("state", states)):
            tiles.image(name, "x", "y", "dw", "dh", source=self._images, color_mapper=mapper)
        tiles.add_layout(ColorBar(color_mapper=self._colours, title="loudest sum2F", width=12), "right")
        curve = figure(title="Loudest value", y_axis_label="sum2F", **common)
        curve.scatter("freq", "loudest", source=self._curve, size=6, legend_label="loudest so far")
        expected: dict[str, Any] = {"source": self._curve, "color": "black", "legend_label": "expected from noise"}
        curve.line("freq", "expected", line_dash="dashed", **expected)
        curve.scatter("freq", "expected", marker="dash", size=10, **expected)
        curve.legend.update(orientation="horizontal", border_line_color=None, padding=0)
        curve.add_layout(curve.legend[0], "below")
        plots = row(tiles, curve, sizing_mode="stretch_width")
        document.title = "bwdask"
        document.add_root(
            column(self._totals, plots, Div(text=_legend()), self._top, sizing_mode="stretch_width", margin=16)
        )
        document.add_periodic_callback(lambda: self.update(), 500)
        self.update()

    def update(self) -> None:
        if not self._snapshots or self._snapshots[0] is self._shown:
            return
        first, self._shown = not self._shown, self._snapshots[0]
        title, progress, columns, toplist, picture = pickle.loads(self._shown)
        self._totals.text = f"{STYLE}<h2>{escape(title)}</h2>{totals_html(progress)}"
        self._top.text = f"{STYLE}<h3>Loudest templates</h3>{toplist_html(columns, toplist)}"
        loudest = np.frombuffer(picture["loudest"], np.float32).reshape(picture["shape"])
        state = np.frombuffer(picture["state"], np.uint8).reshape(picture["shape"])
        (left, right), (bottom, top) = (
            np.add(span, [-1e-3, 1e-3] if span[0] == span[1] else 0) for span in (picture["freq"], picture["asini"])
        )
        if first:
            self._freq.update(start=left, end=right, reset_start=left, reset_end=right)
            self._asini.update(start=bottom, end=top, reset_start=bottom, reset_end=top)
        if np.isfinite(loudest).any():
            # The top of the scale ignores the few loudest pixels, which would leave the rest all one colour.
            low, high = np.nanpercentile(loudest, [0, 99])
            self._colours.update(low=float(low), high=float(max(high, low + 1)))
        extent = {"x": [left], "y": [bottom], "dw": [right - left], "dh": [top - bottom]}
        self._images.data = {"loudest": [loudest.T.copy()], "state": [state.T.copy()], **extent}
        centres = left + (np.arange(len(loudest)) + 0.5) * (right - left) / len(loudest)
        self._curve.data = {
            "freq": centres,
            "loudest": np.fmax.reduce(loudest, axis=1),
            "expected": picture["expected"],
        }
