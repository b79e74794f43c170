"""A run's totals and loudest templates as HTML, for the dashboard and for Jupyter."""

from collections.abc import Sequence
from html import escape

from numpy.typing import NDArray

from bwdask.console import readable, readable_time
from bwdask.monitor.progress import Progress

STYLE = (
    "<style>.bwdask td, .bwdask th {padding: 2px 18px 2px 0; text-align: right; font-variant-numeric: tabular-nums}"
    " .bwdask.totals td {font-size: 150%}</style>"
)


def _table(kind: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in [("th", header), *(("td", row) for row in rows)]
    )
    return f'<table class="bwdask {kind}">{"".join(f"<tr>{line}</tr>" for line in lines)}</table>'


def totals_html(progress: Progress) -> str:
    totals = {
        "done, by cost": f"{progress.fraction:.1%}",
        "tiles": f"{progress.n_tiles_done:,} of {progress.n_tiles:,}",
        "failed": f"{progress.n_tiles_failed:,}",
        "templates": f"{progress.n_templates:.3g}",
        "templates a second": f"{progress.templates_per_second:.3g}",
        "time left": "–" if progress.seconds_left is None else readable_time(progress.seconds_left),
        "workers": f"{progress.workers:,}",
    }
    bar = f'<progress value="{progress.fraction:.4f}" style="width: 100%; min-width: 40em"></progress>'
    return _table("totals", list(totals), [list(totals.values())]) + bar


def toplist_html(columns: Sequence[str], toplist: NDArray) -> str:
    rows = [[readable(name, value) for name, value in zip(columns, row, strict=True)] for row in toplist]
    return _table("toplist", columns, rows)
