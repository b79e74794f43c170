"""A run as a piece of HTML with no scripts: the same on the dashboard and in a notebook."""

import threading
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any

import jinja2

from bwdask.console import UNITS, readable, readable_time
from bwdask.monitor.charts import Axis, loudest_chart, tile_image, trace
from bwdask.monitor.findings import Findings
from bwdask.monitor.progress import History, Progress
from bwdask.monitor.tile_map import TileMap
from bwdask.statistics.registry import rank_names, score_names
from bwdask.store.reading import read_group
from bwdask.store.writer import StoreWriter
from bwdask.tasks.tiles import TileResult

_SHOWN = 12
_OTHER_PARAMETERS = ("fdot", "asini", "period", "tasc", "kappa", "eta")
# A candidate stands out below this probability, and noise is not known well enough to tell apart those below the next.
_STANDS_OUT, _LEAST_CHANCE = 0.01, 1e-6


@cache
def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader("bwdask.monitor", ".")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template("view.html")


def _ending(progress: Progress, now: datetime) -> str:
    if not progress.seconds_left or progress.seconds_left > 3e8:
        return ""
    return f"until about {now + timedelta(seconds=progress.seconds_left):%d %b %H:%M} UTC"


class View:
    """The driver's thread adds to it, and any thread may draw it."""

    def __init__(self, writer: StoreWriter) -> None:
        self._job, self._lock, self.history = writer.job, threading.Lock(), History()
        self.title = f"{writer.job.search.target.name or 'Search'}: {writer.path.name}"
        records = read_group(writer.path, "tiles", ["loudest", "n_templates"])
        self._map = TileMap(writer.job.tiling, writer.status, records.loudest.values, records.n_templates.values)
        self._findings = Findings(writer.job)
        self._findings.recall(writer, records.loudest.values)

    def add(self, result: TileResult) -> None:
        with self._lock:
            self._map.add(result.number, result.loudest, result.n_templates)
            self._findings.add(result.peaks if len(result.peaks) else result.toplist[:1], result.histogram)

    def fail(self, number: int) -> None:
        with self._lock:
            self._map.fail(number)

    def _table(self, found: dict[str, Any], n_templates: int) -> dict[str, Any]:
        chances = self._findings.false_alarm(found[self._job.statistic.score_name], n_templates)
        fixed = [name for name in _OTHER_PARAMETERS if not self._job.search.space.width(name)]
        columns = ("freq", *rank_names(), *score_names(), "false_alarm", *_OTHER_PARAMETERS)
        names = [name for name in columns if name in (*found, "false_alarm") and name not in fixed]
        cells = {name: [readable(name, value) for value in values.tolist()] for name, values in found.items()}
        cells["false_alarm"] = [f"< {_LEAST_CHANCE:g}" if one < _LEAST_CHANCE else f"{one:.2g}" for one in chances]
        rows = [([cells[name][row] for name in names], chance < _STANDS_OUT) for row, chance in enumerate(chances)]
        return {"header": [(name, UNITS.get(name, "")) for name in names], "rows": rows}

    def html(self, progress: Progress, state: str, running: list[int], link: str | None = None) -> str:
        ranking, now, samples = self._job.statistic, datetime.now(UTC), [*self.history.samples, progress]
        with self._lock:
            picture, found = self._map.picture(running), ranking.stored_columns(self._findings.candidates()[:_SHOWN])
            return _template().render(
                title=self.title,
                state=state,
                link=link,
                now=f"{now:%Y-%m-%d %H:%M:%S} UTC",
                progress=progress,
                time_left="–" if progress.seconds_left is None else readable_time(progress.seconds_left),
                ending=_ending(progress, now),
                traces={
                    name: trace([getattr(one, name) for one in samples]) for name in ("workers", "templates_per_second")
                },
                score=ranking.score_name,
                chart=loudest_chart(picture, self._findings, found["freq"], found[ranking.score_name]),
                tiles={"image": tile_image(picture), "y": Axis(*self._job.search.space.interval("asini"))},
                table=self._table(found, progress.n_templates),
            )
