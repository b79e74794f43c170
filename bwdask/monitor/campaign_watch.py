"""What a campaign shows of itself: one page for all its searches, with the present search's view on it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bwdask.cluster.launch import Client
from bwdask.cluster.pages import Page, hosting
from bwdask.console import readable_time
from bwdask.monitor.markup import Column, HtmlTable, Row
from bwdask.monitor.progress import Progress
from bwdask.monitor.status import CHECKING_DATA, Status, final_status
from bwdask.monitor.view import CampaignPanel
from bwdask.monitor.watch import Watch

_BETWEEN_SEARCHES = Status("going on to the next search")


@dataclass
class Member:
    """One search of a campaign: its size, its forecast cost in core `seconds`, and how far it has come."""

    n_tiles: int
    seconds: float
    fraction: float = 0.0
    n_tiles_done: int = 0
    n_tiles_failed: int = 0
    n_templates: int = 0
    state: str = "waiting"

    def take_stored(self, root: dict[str, Any], fraction: float) -> None:
        """Take the totals from the attributes of a store's root."""
        self.fraction = 1.0 if root["complete"] else fraction
        self.n_tiles_done = root["n_tiles_done"]
        self.n_tiles_failed = root["n_tiles_failed"]
        self.n_templates = root["n_templates"]
        if root["complete"] and root["self_check"] == "passed":
            self.state = "finished"


class CampaignWatch(Watch):
    """The driver enters `campaign`, and calls `begin` before each search, which then uses this as any `Watch`."""

    def __init__(self, quiet: bool = False) -> None:
        super().__init__(quiet)
        self._hosted: Page | None = None
        self._has_ended = False

    @contextmanager
    def campaign(self, path: Path, members: dict[str, Member]) -> Iterator[None]:
        """Keep the page up until the last search is over. Its last version says how the campaign ended."""
        self._path = path
        self._members = members
        with ExitStack() as self._cleanup:
            try:
                yield
            except BaseException as error:
                with suppress(Exception):
                    self._end_campaign(error)
                raise
            self._end_campaign(None)

    def begin(self, name: str) -> None:
        self.say(f"Search {list(self._members).index(name) + 1} of {len(self._members)}: {name}")
        self._name = name
        self._is_under_way = False
        self.status = CHECKING_DATA

    @property
    def n_later_tiles(self) -> int:
        """The tiles that are left in the searches after the present one."""
        names = list(self._members)
        later = [self._members[name] for name in names[names.index(self._name) + 1 :]]
        return sum(member.n_tiles - member.n_tiles_done for member in later)

    @property
    def store(self) -> Path:
        return self._path

    @property
    def title(self) -> str:
        return f"Campaign: {self._path.name}"

    def attach(self, writer: Any) -> None:
        self._is_under_way = True
        super().attach(writer)

    def whole_progress(self) -> Progress:
        if self._is_under_way:
            present = self._members[self._name]
            for total in ("fraction", "n_tiles_done", "n_tiles_failed", "n_templates"):
                setattr(present, total, getattr(self.progress, total))
        members = self._members.values()
        cost = sum(member.seconds for member in members)
        cost_left = sum(member.seconds * (1 - member.fraction) for member in members)
        # The other searches are taken to run as fast, for their forecast cost, as the present one does.
        own_cost_left = self._members[self._name].seconds * (1 - self.progress.fraction)
        seconds_left = None if cost_left else 0.0
        if self.progress.seconds_left is not None and own_cost_left:
            seconds_left = self.progress.seconds_left * cost_left / own_cost_left
        counts = ("n_tiles", "n_tiles_done", "n_tiles_failed", "n_templates")
        totals = {name: sum(getattr(member, name) for member in members) for name in counts}
        return replace(self.progress, fraction=1 - cost_left / cost, seconds_left=seconds_left, **totals)

    def end(self, error: BaseException | None) -> None:
        """Record how the present search ended. The page says that the run is over only once the campaign is."""
        if self._has_ended or not self.is_attached:
            return
        super().end(error)
        self.whole_progress()
        self._members[self._name].state = self.status.state
        self.status = _BETWEEN_SEARCHES

    def _end_campaign(self, error: BaseException | None) -> None:
        self._has_ended = True
        if self.is_attached:
            progress = self.whole_progress()
            self.status = final_status(progress, "pending" if error else "passed", error)
            if self._hosted:
                self._publish()

    def _hosting(self, client: Client) -> AbstractContextManager[Page]:
        self._hosted = self._hosted or self._cleanup.enter_context(hosting(client, "search"))
        return nullcontext(self._hosted)

    def _panel(self) -> CampaignPanel:
        progress = self.whole_progress()
        summary = f"{progress.fraction:.1%} of the campaign's cost is done"
        if progress.seconds_left:
            summary += f", with about {readable_time(progress.seconds_left)} left"
        rows = []
        for name, member in self._members.items():
            is_running = name == self._name and not self._has_ended and self.status != _BETWEEN_SEARCHES
            state = self.status.state if is_running else member.state
            rows.append(Row([name, f"{member.fraction:.1%}", f"{member.n_tiles:,}", state]))
        columns = [Column("search", wraps=True), Column("done"), Column("tiles"), Column("state", wraps=True)]
        return CampaignPanel(self.title, summary, HtmlTable("searches", columns, rows))
