"""The public `Search` and `Campaign`: the one place that joins them to their plans."""

import inspect
from typing import TYPE_CHECKING, Any

from bwdask.formats.arguments import with_converted_arguments
from bwdask.search import campaign, model, reference

if TYPE_CHECKING:
    from bwdask.forecast.campaign_plan import CampaignPlan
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
            torque balance for `target.flux` or, without that key, for Sco X-1.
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


class Campaign(campaign.Campaign):
    """Several searches that are run together, and give one list of candidates, one limit curve and one report.

    `run` and `start` take a campaign in place of a search. Its searches may differ in every key.

    Parameters
    ----------
    searches : dict of str to Search
        Each search under a name, which gets the ending .toml if it lacks it. They become the attribute `searches`,
        sorted by star and frequency.

    Examples
    --------
    >>> higher = search.replace(space={"freq": [100.02, 100.04]})
    >>> campaign = bwdask.Campaign({"lower": search, "higher": higher})
    >>> toplist = bwdask.run(campaign, "campaign", workers=1)
    """

    _search_type = Search

    def plan(
        self, *, asd: Any = None, false_alarm: float = 1e-10, star: dict[str, float] | None = None
    ) -> "CampaignPlan":
        """Check every search, forecast each, and name the gaps and overlaps between them.

        Parameters
        ----------
        asd, false_alarm, star : optional
            As in `Search.plan`.

        Returns
        -------
        CampaignPlan
            Each search's plan, and their totals.

        Examples
        --------
        >>> bwdask.Campaign({"only": search}).plan().core_hours < 1
        True
        """
        from bwdask.forecast.campaign_plan import plan_campaign

        return plan_campaign(self, asd=asd, false_alarm=false_alarm, star=star)
