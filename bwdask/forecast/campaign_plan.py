"""What `bwdask plan` says about a campaign."""

from dataclasses import asdict, dataclass
from typing import Any

from bwdask.errors import naming
from bwdask.forecast.plan import Plan, make_plan
from bwdask.forecast.plan_text import campaign_text
from bwdask.formats.arguments import with_converted_arguments
from bwdask.search.campaign import Campaign, band_of, seam_remarks

_ADDED_UP = ("n_templates", "n_bands", "n_tiles", "core_hours", "store_size")


@dataclass(frozen=True)
class CampaignPlan:
    """The forecast of a campaign, which `Campaign.plan` returns. Printing it gives the text of ``bwdask plan``.

    Attributes
    ----------
    searches : dict of str to Plan
        Each search's own plan.
    bands : dict of str to list of float
        Each search's lowest and highest frequency, in Hz.
    n_templates, n_bands, n_tiles, core_hours, store_size : number
        The sums of those in the searches' plans.
    worker_memory : float
        The bytes that a worker needs for the most demanding search.
    warnings : list of str
        Each gap and each overlap between the searches of one star.

    Examples
    --------
    >>> plan = bwdask.Campaign({"only": search}).plan()
    >>> depths = [part.depth90 for part in plan.searches.values()]
    """

    searches: dict[str, Plan]
    bands: dict[str, list[float]]
    n_templates: int
    n_bands: int
    n_tiles: int
    core_hours: float
    store_size: float
    worker_memory: float
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Copy the attributes into a dictionary.

        Returns
        -------
        dict
            Plain numbers, text, lists and dictionaries, which `json.dumps` takes.

        Examples
        --------
        >>> bwdask.Campaign({"only": search}).plan().to_dict()["n_tiles"]
        """
        return asdict(self)

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def __repr__(self) -> str:
        return campaign_text(self.to_dict())


def plan_campaign(campaign: Campaign, **options: Any) -> CampaignPlan:
    """Plan each search, with the `options` of `make_plan`, and add them up."""
    plans = {}
    for name, search in campaign.searches.items():
        with naming(name):
            plans[name] = with_converted_arguments(make_plan)(search, **options)
    tables = {name: search.to_dict() for name, search in campaign.searches.items()}
    return CampaignPlan(
        searches=plans,
        bands={name: list(band_of(search)) for name, search in tables.items()},
        worker_memory=max(plan.worker_memory for plan in plans.values()),
        warnings=seam_remarks(tables),
        **{key: sum(getattr(plan, key) for plan in plans.values()) for key in _ADDED_UP},
    )
