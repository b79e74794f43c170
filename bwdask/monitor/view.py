"""A run as a piece of HTML with no scripts: the same on the dashboard and in a notebook."""

import threading
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from bwdask.console import UNITS, readable, readable_time
from bwdask.monitor.charts import Axis, loudest_chart, sparkline, tile_chart
from bwdask.monitor.findings import STANDS_OUT, Candidate, Findings
from bwdask.monitor.markup import Column, HtmlTable, Row, environment
from bwdask.monitor.progress import History, Progress
from bwdask.monitor.status import Status
from bwdask.monitor.tile_map import TileMap
from bwdask.statistics.registry import rank_names, score_names
from bwdask.store.reading import read_group
from bwdask.store.writer import StoreWriter
from bwdask.tasks.tiles import TileResult

_SHOWN_CANDIDATES = 12
_OTHER_PARAMETERS = ("fdot", "asini", "period", "tasc", "kappa", "eta")
# During a run, the noise is not known well enough to tell smaller probabilities apart. A choice, not tuned.
_LEAST_FALSE_ALARM = 1e-6
# No date is given for an end that is further away than this: about ten years.
_MOST_SECONDS_LEFT = 3e8


class Total(NamedTuple):
    """One of the large figures at the top. `history` has the points of the line behind it."""

    name: str
    value: str
    remark: str = ""
    history: str = ""


class CampaignPanel(NamedTuple):
    """What the page says of a campaign, above the view of its present search."""

    title: str
    summary: str
    table: HtmlTable


class View:
    """What the page knows of a run. The driver's thread adds tiles to it, and any thread may draw it."""

    def __init__(self, writer: StoreWriter) -> None:
        job = writer.job
        self.title = f"{job.search.target.name or 'Search'}: {writer.path.name}"
        self.history = History()
        self._job = job
        self._lock = threading.Lock()
        self._began = datetime.now(UTC)
        self._ended: datetime | None = None
        self._n_stored_templates = writer.n_templates

        tiles = read_group(writer.path, "tiles", ["loudest", "n_templates"])
        self._map = TileMap(job.tiling, writer.status, tiles["loudest"].values, tiles["n_templates"].values)
        self._findings = Findings(job)
        self._findings.recall(writer, tiles["loudest"].values)

    def add(self, result: TileResult) -> None:
        """Take in a finished tile."""
        # A quiet tile may have no peaks, and its best entry then stands for it.
        entries = result.peaks if len(result.peaks) else result.toplist[:1]
        with self._lock:
            self._map.add(result.number, result.loudest, result.n_templates)
            self._findings.add(entries, result.histogram)

    def fail(self, number: int) -> None:
        """Mark a tile as set aside."""
        with self._lock:
            self._map.fail(number)

    def stop_clock(self) -> None:
        """Note that the run ended now, unless it had ended before."""
        self._ended = self._ended or datetime.now(UTC)

    def html(
        self,
        progress: Progress,
        status: Status,
        running: list[int],
        link: str | None = None,
        campaign: CampaignPanel | None = None,
    ) -> str:
        """Draw the run, given the numbers of the `running` tiles. `link` is the address of its dashboard."""
        job = self._job
        score_name = job.statistic.score_name
        now = self._ended or datetime.now(UTC)
        x = Axis(job.tiling.band_edges[0], job.tiling.band_edges[-1])
        with self._lock:
            picture = self._map.picture(running)
            candidates = self._findings.candidates(progress.n_templates, self._map.unfinished_bands())
            candidates = candidates[:_SHOWN_CANDIDATES]
            loudest = loudest_chart(x, picture, self._findings, candidates, score_name)
            tiles = tile_chart(x, job.search.space.interval("asini"), picture, score_name)

        template = environment().get_template("view.html")
        return template.render(
            title=self.title,
            status=status,
            link=link,
            campaign=campaign,
            now=f"{now:%Y-%m-%d %H:%M:%S} UTC",
            progress=progress,
            totals=self._totals(progress, now, has_ended=bool(status.outcome)),
            score_name=score_name,
            x=x,
            loudest=loudest,
            tiles=tiles,
            table=self._table(candidates),
            has_folded=any(candidate.n_folded for candidate in candidates),
        )

    def _totals(self, progress: Progress, now: datetime, has_ended: bool) -> list[Total]:
        samples = [*self.history.samples, progress]
        worker_counts = [sample.workers for sample in samples]
        worker_history = sparkline(worker_counts)
        rate_history = sparkline([sample.templates_per_second for sample in samples])
        done = Total("done, by cost", f"{progress.fraction:.1%}", f"{progress.n_templates:.3g} templates")
        if not has_ended:
            return [
                done,
                _time_left(progress, now),
                Total("templates a second", f"{progress.templates_per_second:.3g}", history=rate_history),
                Total("workers", f"{progress.workers:,}", history=worker_history),
            ]

        seconds = (now - self._began).total_seconds()
        mean_rate = (progress.n_templates - self._n_stored_templates) / seconds if seconds > 0 else 0
        return [
            done,
            Total("ran for", readable_time(seconds)),
            Total("templates a second", f"{mean_rate:.3g}", "on average", rate_history),
            Total("workers", f"{max(worker_counts):,}", "at most", worker_history),
        ]

    def _table(self, candidates: list[Candidate]) -> HtmlTable:
        statistic = self._job.statistic
        entries = np.array([candidate.entry for candidate in candidates], statistic.dtype)
        stored = statistic.stored_columns(entries)
        statistics = [name for name in (*rank_names(), *score_names()) if name in stored]
        searched = [name for name in _OTHER_PARAMETERS if name in stored and self._job.search.space.width(name)]
        columns = [Column(name, UNITS.get(name, "")) for name in ("", "freq", *statistics, "false_alarm", *searched)]

        rows = []
        for number, candidate in enumerate(candidates):
            cells = {name: readable(name, values[number].item()) for name, values in stored.items()}
            cells[""] = f"{number} (+{candidate.n_folded})" if candidate.n_folded else str(number)
            cells["false_alarm"] = _false_alarm_text(candidate.false_alarm)
            style = "loud" if candidate.false_alarm < STANDS_OUT else ""
            rows.append(Row([cells[column.name] for column in columns], style))
        return HtmlTable("candidates", columns, rows)


def _false_alarm_text(false_alarm: float) -> str:
    return f"< {_LEAST_FALSE_ALARM:g}" if false_alarm < _LEAST_FALSE_ALARM else f"{false_alarm:.2g}"


def _time_left(progress: Progress, now: datetime) -> Total:
    seconds = progress.seconds_left
    if seconds is None:
        return Total("time left", "–", "not known yet")
    remark = ""
    if 0 < seconds <= _MOST_SECONDS_LEFT:
        remark = f"until about {now + timedelta(seconds=seconds):%d %b %H:%M} UTC"
    return Total("time left", readable_time(seconds), remark)
