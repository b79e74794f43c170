"""What is refused, and what is said, before any work starts."""

from bwdask.cluster.launch import Resources
from bwdask.console import readable_time, say, warn
from bwdask.data.dataset import sft_length_problem
from bwdask.data.noise_check import noise_warnings
from bwdask.errors import InputError
from bwdask.forecast.cost import estimate_cost, require_fits_memory
from bwdask.forecast.strays import stray_injections
from bwdask.job import Job
from bwdask.search.model import Search

# Both are choices: a local run of over a week is warned of, and so is a job with time for under three tiles.
_LONG_RUN_SECONDS = 7 * 86400
_FEWEST_TILES_A_JOB = 3


def require_search(search: object) -> Search:
    if not isinstance(search, Search):
        raise InputError(f"Found {search!r}, but a bwdask.Search is wanted: use bwdask.Search.from_file(path).")
    return search


def require_runnable(search: Search) -> None:
    """Refuse what a plan only warns about."""
    require_search(search)
    problem = sft_length_problem(search, search.data.simulate.tsft) if search.data.simulate else None
    if problem:
        raise InputError(problem)


def doubts(job: Job) -> list[str]:
    """Why a search that can run may not mean what was meant. Reads a few SFTs."""
    return [*stray_injections(job), *noise_warnings(job.search, job.dataset)]


def announce(job: Job, engine: str, resources: Resources, quiet: bool) -> None:
    """Say what the search will cost, and warn of what looks wrong. Refuses a tile that would not fit in memory."""
    cost = estimate_cost(job, quick=True)
    require_fits_memory(cost)
    seconds = cost.seconds[engine]
    for note in job.dataset.notes:
        say(f"Note: {note}")
    for doubt in doubts(job):
        warn(doubt)
    if not quiet:
        say(
            f"Searching about {cost.n_templates:.2g} template(s) in {job.tiling.n_tiles:,} tile(s), over "
            f"{job.statistic.n_segments} segment(s): roughly {readable_time(seconds)} of one core."
        )
    if resources.local_workers and seconds / resources.local_workers > _LONG_RUN_SECONDS:
        warn(
            f"This search would run for about {readable_time(seconds / resources.local_workers)} on this machine's "
            f"{resources.local_workers} worker(s). Stop it with Ctrl-C and use --cluster, or see `bwdask plan`."
        )
    tile_seconds = seconds / job.tiling.n_tiles
    walltime = resources.config.walltime
    if walltime and _FEWEST_TILES_A_JOB * tile_seconds > walltime:
        warn(
            f"A tile takes about {readable_time(tile_seconds)}, which leaves little of a job's "
            f"{readable_time(walltime)}. Raise walltime, or lower bank.tile_templates."
        )
