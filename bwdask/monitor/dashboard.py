"""The search's page of the dashboard. It runs on the scheduler, where `cluster/pages.py` hosts it."""

import pickle
import time
from importlib.resources import files
from typing import Any

from jinja2 import Template

# Seconds between two signs of life, well within what dashboard.html waits for.
_PULSE = 4


def draw_page(snapshots: list[bytes], document: Any) -> None:
    """A snapshot is a title and a view. The first comes with the page, and Bokeh only carries the later ones."""
    # A run without a dashboard must not depend on Bokeh's settings.
    from bokeh.models import CustomJS, Spacer

    def latest() -> tuple[str, str]:
        return pickle.loads(snapshots[0]) if snapshots else ("bwdask", "Starting.")

    def update() -> None:
        carrier.tags = [latest()[1], int(time.monotonic() / _PULSE)]

    carrier = Spacer()
    carrier.js_on_change("tags", CustomJS(code="window.showRun(cb_obj.tags[0])"))
    document.template = Template(files("bwdask.monitor").joinpath("dashboard.html").read_text("utf-8"))
    document.title, document.template_variables["view"] = latest()
    document.add_root(carrier)
    document.add_periodic_callback(update, 500)
