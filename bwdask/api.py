"""The public `Search`: the one place that joins a search to its plan."""

from typing import TYPE_CHECKING, Any

from bwdask.formats.arguments import with_converted_arguments
from bwdask.search import model

if TYPE_CHECKING:
    from bwdask.forecast.plan import Plan


class Search(model.Search):
    """A search. Each keyword is a table of the search file, as a dictionary with the same keys.

    Relative paths start from the working folder. Bad input raises `InputError`.
    """

    def plan(
        self, *, asd: Any = None, mismatch: Any = None, false_alarm: float = 1e-10, star: dict[str, float] | None = None
    ) -> "Plan":
        """Check the search, and say what it will cost and reach. Reads SFT headers at most.

        Depths are for `false_alarm` a template, and for a measured `mismatch` if given: a study, its path, or
        plain values. With `asd`, a noise-curve file or one for each detector, the plan compares h0 with the torque
        balance of Sco X-1, or of a `star` with another `flux` (erg / cm^2 / s), `mass` (solar), `radius` or `lever`
        arm (km).
        """
        # Every worker unpickles a search, and should not wait for the forecasts to load.
        from bwdask.forecast.plan import make_plan

        return with_converted_arguments(make_plan)(self, asd, mismatch, false_alarm, star)
