"""What a run is doing, or how it ended, in words for its page."""

from typing import Literal, NamedTuple

from bwdask.cluster.pool import Stopped
from bwdask.errors import InputError, RunError
from bwdask.monitor.progress import Progress
from bwdask.store.reading import group_attrs
from bwdask.store.writer import StoreWriter


class Status(NamedTuple):
    """A run's `state` in a few words. A run that has ended also has an `outcome`, and an `explanation` of it."""

    state: str
    outcome: Literal["success", "stopped", "failure"] | None = None
    explanation: str = ""


CHECKING_DATA = Status("checking the data")
WAITING = Status("waiting for workers")
SEARCHING = Status("searching")
CHECKING_RESULTS = Status("checking the loudest templates with LAL")

_RESUME = "Run the same command again to resume."


def final_status(progress: Progress, self_check: str, error: BaseException | None) -> Status:
    """Say how a run ended, given the outcome of its check against LAL, and the exception that ended it, if any."""
    if isinstance(error, KeyboardInterrupt | SystemExit | Stopped):
        if progress.n_tiles_done == progress.n_tiles:
            how_far = "Every tile is done, but the check against LAL is not."
        else:
            how_far = f"{progress.n_tiles_done:,} of {progress.n_tiles:,} tiles are done."
        return Status("stopped", "stopped", f"{how_far} {_RESUME}")

    if error is None or isinstance(error, InputError | RunError):
        cause = str(error or "")
    else:
        cause = f"{type(error).__name__}: {error}"

    if self_check == "failed":
        return Status("failed its check against LAL", "failure", cause or "Do not trust these results.")
    if cause or self_check != "passed":
        return Status("failed", "failure", cause or f"The search is incomplete. {_RESUME}")
    explanation = "Every tile is done, and LAL agrees with the loudest values. Next, run: bwdask candidates"
    return Status("finished", "success", explanation)


def stored_self_check(writer: StoreWriter) -> str:
    """The stored outcome of the check against LAL: "pending", "passed" or "failed"."""
    if not writer.complete:
        return "pending"
    try:
        return str(group_attrs(writer.path)["self_check"])
    except (OSError, InputError, RunError):
        # The store may be the very thing that failed, and the run's own error then says so.
        return "pending"
