"""Commands that run a search and look at it."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import bwdask
from bwdask.cli.options import Cluster, SearchOrCampaign, Store, Workers
from bwdask.errors import require_count


def _print_toplist(toplist: Any, n: int, as_csv: bool = False) -> None:
    from bwdask.report.tables import flatten, rounded, to_columns, to_csv, with_units

    table = flatten(toplist.isel(rank=slice(n)), ["rank"])
    if sys.stdout.isatty() and not as_csv:
        table = with_units(rounded(table, [name for name in table[0] if name not in ("freq_mid", "mean2F")]))
    sys.stdout.write(to_csv(table) if as_csv else to_columns(table))


def run(
    search: SearchOrCampaign,
    store: Annotated[Path, typer.Option(metavar="OUT.zarr", help="Where the results go.")],
    workers: Workers = None,
    cluster: Cluster = None,
    engine: Annotated[str, typer.Option(metavar="fast|lal", help="lal is the slow reference.")] = "fast",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the job script, and submit nothing.")] = False,
    dashboard_address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Default: 127.0.0.1:8787. Give off for no dashboard.")
    ] = None,
) -> None:
    """Run a search or a campaign, or resume it."""
    given = bwdask.Campaign.from_folder(search) if search.is_dir() else bwdask.Search.from_file(search)
    if dry_run:
        from bwdask.cluster.config import ClusterConfig, read_cluster_file
        from bwdask.cluster.scripts import job_script

        print(job_script(read_cluster_file(cluster) if cluster else ClusterConfig(), store.absolute()))
        return
    toplist = bwdask.run(
        given, store, engine=engine, workers=workers, cluster=cluster, dashboard_address=dashboard_address
    )
    _print_toplist(toplist, 3)


def _print_progress(attrs: dict[str, Any], is_running: bool, share_done: str = "") -> None:
    if attrs["complete"]:
        state = "complete"
    elif is_running:
        state = "incomplete and running"
    else:
        state = "incomplete and stopped: run it again to resume"
    print(f"State       {state}")
    print(f"Tiles       {attrs['n_tiles_done']:,} of {attrs['n_tiles']:,} done{share_done}")
    print(f"Failed      {attrs['n_tiles_failed']:,}")
    print(f"Templates   {attrs['n_templates']:,}")
    if "n_segments" in attrs:
        print(f"Segments    {attrs['n_segments']:,}")
    print(f"Self-check  {attrs['self_check']}")


def _print_failures(path: Path, prefix: str = "") -> None:
    from bwdask.store.reading import group_attrs

    for number, reason in group_attrs(path, "tiles")["failures"].items():
        print(f"{prefix}Tile {number} failed: {reason.strip().splitlines()[-1]}")


def _campaign_status(store: Path) -> None:
    from bwdask.store.campaign import CampaignStore
    from bwdask.store.locking import is_locked
    from bwdask.store.reading import CAMPAIGN_FOLDER

    campaign = CampaignStore.open(store)
    _print_progress(campaign.progress, is_locked(campaign.path / CAMPAIGN_FOLDER))
    for name, listed in campaign.listed.items():
        root = campaign.roots.get(name, {"n_tiles_done": 0, "self_check": "pending"})
        print(f"{name}: {root['n_tiles_done']:,} of {listed['n_tiles']:,} tiles, self-check {root['self_check']}")
    for name, path in campaign.stores.items():
        _print_failures(path, f"{name}: ")


def status(store: Store) -> None:
    """Show the progress and failures of a running or stopped search, or campaign."""
    from bwdask.store.campaign import is_campaign
    from bwdask.store.locking import is_locked
    from bwdask.store.reading import existing_store, group_attrs

    if is_campaign(store):
        _campaign_status(store)
        return
    path = existing_store(store)
    share_done = group_attrs(path, "tiles")["share_done"]
    _print_progress(group_attrs(path), is_locked(path), f" ({share_done:.1%} of the cost)")
    for note in group_attrs(path, "provenance")["notes"]:
        print(f"Note: {note}")
    _print_failures(path)


def top(
    store: Store,
    n: Annotated[int, typer.Option("-n", help="How many.")] = 10,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
) -> None:
    """Print the loudest templates. They are rounded on a terminal, and whole in a pipe or file."""
    require_count("-n", n)
    toplist = bwdask.open_results(store)
    if not toplist.attrs["complete"]:
        print(
            f"Warning: the search is incomplete: {toplist.n_tiles_done:,} of {toplist.n_tiles:,} tiles are done.",
            file=sys.stderr,
        )
    if toplist.attrs["self_check"] == "failed":
        print("Warning: the search failed its self-check against LAL. Do not trust these values.", file=sys.stderr)
    _print_toplist(toplist, n, as_csv)
