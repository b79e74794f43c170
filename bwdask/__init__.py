"""StackSlide searches for continuous gravitational waves from neutron stars in known binaries.

The names in `__all__` are the whole public API. Every submodule is internal, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bwdask.api import Campaign, Search
    from bwdask.candidates.at_templates import evaluate
    from bwdask.candidates.confirmation import confirm
    from bwdask.candidates.estimation.posterior import estimate
    from bwdask.candidates.evaluation import toplist_statistics
    from bwdask.candidates.finding import find_candidates
    from bwdask.candidates.followup import follow_up
    from bwdask.candidates.limits import upper_limits
    from bwdask.errors import InputError, RunError
    from bwdask.forecast.optimiser import optimise, optimise_bands
    from bwdask.pipeline.mismatch import mismatch_study
    from bwdask.pipeline.running import run, start
    from bwdask.pipeline.sfts import make_sfts
    from bwdask.report.page import write_report
    from bwdask.report.plotting import plot
    from bwdask.report.tables import export_csv
    from bwdask.store.results import open_results

__all__ = [
    "Campaign",
    "InputError",
    "RunError",
    "Search",
    "confirm",
    "estimate",
    "evaluate",
    "export_csv",
    "find_candidates",
    "follow_up",
    "make_sfts",
    "mismatch_study",
    "open_results",
    "optimise",
    "optimise_bands",
    "plot",
    "run",
    "start",
    "toplist_statistics",
    "upper_limits",
    "write_report",
]

# The module that defines each name. It is imported on first use, so that `bwdask --help` and the Dask workers
# never wait for LAL or numba.
_MODULES = {
    "Campaign": "api",
    "InputError": "errors",
    "RunError": "errors",
    "Search": "api",
    "confirm": "candidates.confirmation",
    "estimate": "candidates.estimation.posterior",
    "evaluate": "candidates.at_templates",
    "export_csv": "report.tables",
    "find_candidates": "candidates.finding",
    "follow_up": "candidates.followup",
    "make_sfts": "pipeline.sfts",
    "mismatch_study": "pipeline.mismatch",
    "open_results": "store.results",
    "optimise": "forecast.optimiser",
    "optimise_bands": "forecast.optimiser",
    "plot": "report.plotting",
    "run": "pipeline.running",
    "start": "pipeline.running",
    "toplist_statistics": "candidates.evaluation",
    "upper_limits": "candidates.limits",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("bwdask.versions").VERSION
    if name not in _MODULES:
        raise AttributeError(f"module 'bwdask' has no attribute {name!r}")
    from bwdask.formats.arguments import with_converted_arguments

    module = import_module(f"bwdask.{_MODULES[name]}")
    public = getattr(module, name)
    if not isinstance(public, type):
        public = with_converted_arguments(public)
    # Keep the first one made, so that a name always means the same object, even across threads.
    return globals().setdefault(name, public)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
