"""Running a campaign: its searches in turn, on one set of workers and one dashboard."""

from pathlib import Path

import xarray as xr

from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import pool_on
from bwdask.console import readable_time, say, warn
from bwdask.data.loading import load_dataset
from bwdask.engines import check_engine
from bwdask.errors import InputError, RunError, naming
from bwdask.forecast.cost import estimate_cost, require_fits_memory
from bwdask.job import Job, prepare
from bwdask.monitor.campaign_watch import CampaignWatch, Member
from bwdask.pipeline.driver import UnsoundResults, run_search
from bwdask.pipeline.preflight import require_runnable
from bwdask.pipeline.sft_checks import index_on_workers
from bwdask.search.campaign import Campaign, seam_remarks
from bwdask.search.model import Search
from bwdask.store.campaign import CampaignStore, holding_campaign, member_path, require_room_for_campaign
from bwdask.store.files import Damage
from bwdask.store.provenance import joins_sfts, require_same, with_stored_noise_estimate
from bwdask.store.reading import StorePath, group_attrs
from bwdask.store.results import open_results


def _require_own(store: Path, job: Job, engine: str) -> None:
    require_same(store, with_stored_noise_estimate(store, job, quiet=True), engine)


def _take_over_renamed(store: Path, job: Job, engine: str, unlisted: list[Path]) -> None:
    """If a search's file was only renamed, rename its store too, so that it is not searched again."""
    for other in unlisted:
        try:
            _require_own(other, job, engine)
        except InputError:
            continue
        say(f"Note: {other.name} holds the same search, and is now {store.name}.")
        other.rename(store)
        unlisted.remove(other)
        return


def _check(
    search: Search, store: Path, engine: str, resources: Resources, watch: CampaignWatch, unlisted: list[Path]
) -> Member:
    """Refuse now whatever the search's own run would refuse, which might be days from now."""
    require_runnable(search)
    index_on_workers(search, lambda: pool_on(resources.kept_connection(), None, stop=watch.stop))
    job = prepare(search, load_dataset(search, joins_sfts(store)))
    cost = estimate_cost(job, quick=True)
    require_fits_memory(cost)
    member = Member(job.tiling.n_tiles, cost.seconds[engine])
    if not store.exists():
        _take_over_renamed(store, job, engine, unlisted)
    if store.exists():
        try:
            _require_own(store, job, engine)
            member.take_stored(group_attrs(store), group_attrs(store, "tiles")["share_done"])
        except Damage:
            # The search's own run repairs that, or says why it cannot.
            pass
    return member


def _check_all(
    campaign: Campaign, path: Path, engine: str, resources: Resources, watch: CampaignWatch
) -> dict[str, Member]:
    stores = {name: member_path(path, name) for name in campaign.searches}
    unlisted = sorted(set(path.glob("[!.]*.zarr")) - set(stores.values()))
    members = {}
    for name, search in campaign.searches.items():
        with naming(name):
            members[name] = _check(search, stores[name], engine, resources, watch, unlisted)
    for store in unlisted:
        warn(f"{store} has no search file now. It stays where it is, but is no longer part of the campaign.")
    return members


def run_campaign(
    campaign: Campaign, store: StorePath, engine: str, resources: Resources, watch: CampaignWatch
) -> xr.Dataset:
    """Run or resume every search, and return the toplists together. One search's failure does not stop the others."""
    check_engine(engine)
    path = Path(store).expanduser().absolute()
    require_room_for_campaign(path)
    tables = {name: search.to_dict() for name, search in campaign.searches.items()}
    for remark in seam_remarks(tables):
        warn(remark)

    with holding_campaign(path), resources.kept(path) as resources:
        members = _check_all(campaign, path, engine, resources, watch)
        listed = {name: {"n_tiles": members[name].n_tiles, "search": tables[name]} for name in members}
        CampaignStore(path, listed).save()
        seconds_left = sum(member.seconds * (1 - member.fraction) for member in members.values())
        watch.say(
            f"A campaign of {len(members)} search(es), with about {readable_time(seconds_left)} of one core left."
        )

        with watch.campaign(path, members):
            failures = []
            for name, search in campaign.searches.items():
                watch.begin(name)
                try:
                    with naming(name):
                        for_this = resources.keeping_jobs_for(watch.n_later_tiles)
                        run_search(search, member_path(path, name), engine, for_this, watch)
                except UnsoundResults as error:
                    warn(f"{name}: {error}")
                    failures.append(f"{name}: {error}")
            if failures:
                raise RunError(f"{len(failures)} of {len(members)} searches did not end well. {failures[0]}")
    return open_results(path)
