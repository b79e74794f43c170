"""The public `Search`: the one place that joins a search to its plan."""

import inspect
from typing import TYPE_CHECKING, Any

from bwdask.formats.arguments import with_converted_arguments
from bwdask.search import model, reference

if TYPE_CHECKING:
    from bwdask.forecast.plan import Plan


class Search(model.Search):
    """A search for continuous waves from a neutron star in a known binary.

    Each keyword is a table of the search file, as a dictionary with the same keys. The tables become attributes, as in
    ``search.space.freq``, and cannot be changed: `replace` makes a changed copy.

    A value may be a bare number in the unit given below, text with a unit such as ``"18.9 h"``, or astropy's
    `Quantity`, `Time` or `SkyCoord`. A bare time is in GPS seconds, and a bare duration in seconds. Relative paths
    start from the working folder.

    Parameters
    ----------
    {the keys of each table}

    Raises
    ------
    InputError
        If a key is unknown or missing, or a value cannot be used. The message names each fault.

    Examples
    --------
    >>> noise = {"detectors": ["H1", "L1"], "start": "2019-04-01", "duration": "6 d", "tsft": 240, "sqrt_sn": 4e-24}
    >>> sco_x1 = bwdask.Search(
    ...     target={"name": "Sco X-1", "ra": "16:19:55.067", "dec": "-15:38:25.02"},
    ...     data={"simulate": noise},
    ...     segments={"duration": "1 d"},
    ...     space={"freq": [100.0, 100.02], "asini": [1.8, 1.82], "period": 68023.91, "tasc": 1078153676},
    ...     bank={"max_mismatch": 0.1},
    ... )
    >>> sco_x1.segments.duration
    86400.0
    """

    def plan(
        self, *, asd: Any = None, mismatch: Any = None, false_alarm: float = 1e-10, star: dict[str, float] | None = None
    ) -> "Plan":
        """Check the search, and forecast what it will cost and how deep it will reach.

        Nothing is searched. Of SFT files, only the headers and a small sample of the bins are read.

        Parameters
        ----------
        asd : path, list of paths or dict, optional
            A noise-curve file, or one for each detector. With it, the plan compares the h0 that it can reach with the
            torque balance of Sco X-1.
        mismatch : xarray.Dataset, path or list of float, optional
            Measured mismatches to use in the depths: the result of `mismatch_study`, its store, or plain values.
        false_alarm : float, default 1e-10
            The false-alarm probability of one template, at which the depths are given.
        star : dict, optional
            For the torque balance of another star: any of its X-ray `flux` (erg / cm^2 / s), `mass` (solar masses),
            `radius` (km) and `lever` arm (km). It needs `asd`.

        Returns
        -------
        Plan
            The counts of templates and tiles, the cost, the memory, the depths and any warnings.

        Raises
        ------
        InputError
            If the data cannot be read or does not cover the search, or if the search is beyond bwdask's limits.

        Examples
        --------
        >>> plan = search.plan(false_alarm=1e-8)
        >>> plan.core_hours < 1
        True
        """
        # Every worker unpickles a search, and should not wait for the forecasts to load.
        from bwdask.forecast.plan import make_plan

        return with_converted_arguments(make_plan)(self, asd, mismatch, false_alarm, star)


Search.__doc__ = inspect.cleandoc(Search.__doc__ or "").replace("{the keys of each table}", reference.as_parameters())
