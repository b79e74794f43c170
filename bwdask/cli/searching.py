"""Commands that run a search and look at it."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import bwdask
from bwdask.cli.options import Cluster, SearchFile, Store, Workers
from bwdask.errors import require_count


def _print_toplist(toplist: Any, n: int, as_csv: bool = False) -> None:
    from bwdask.report.tables import flatten, rounded, to_columns, to_csv, with_units

    table = flatten(toplist.isel(rank=slice(n)), ["rank"])
    if sys.stdout.isatty() and not as_csv:
        table = with_units(rounded(table, [name for name in table[0] if name not in ("freq_mid", "mean2F")]))
    sys.stdout.write(to_csv(table) if as_csv else to_columns(table))


def run(
    search: SearchFile,
    store: Annotated[Path, typer.Option(metavar="OUT.zarr", help="Where the results go.")],
    workers: Workers = None,
    cluster: Cluster = None,
    engine: Annotated[str, typer.Option(metavar="fast|lal", help="lal is the slow reference.")] = "fast",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the job script, and submit nothing.")] = False,
    dashboard_address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Default: 127.0.0.1:8787. Give off for no dashboard.")
    ] = None,
) -> None:
    """Run a search, or resume it."""
    given = bwdask.Search.from_file(search)
    if dry_run:
        from bwdask.cluster.config import ClusterConfig, read_cluster_file
        from bwdask.cluster.scripts import job_script

        print(job_script(read_cluster_file(cluster) if cluster else ClusterConfig(), store.absolute()))
        return
    toplist = bwdask.run(
        given, store, engine=engine, workers=workers, cluster=cluster, dashboard_address=dashboard_address
    )
    _print_toplist(toplist, 3)


def status(store: Store) -> None:
    """Show the progress and failures of a running or stopped search."""
    from bwdask.store.locking import is_locked
    from bwdask.store.reading import existing_store, group_attrs

    path = existing_store(store)
    attrs = group_attrs(path)
    tiles = group_attrs(path, "tiles")
    if attrs["complete"]:
        state = "complete"
    elif is_locked(path):
        state = "incomplete and running"
    else:
        state = "incomplete and stopped: run it again to resume"
    print(f"State       {state}")
    print(f"Tiles       {attrs['n_tiles_done']:,} of {attrs['n_tiles']:,} done ({tiles['share_done']:.1%} of the cost)")
    print(f"Failed      {attrs['n_tiles_failed']:,}")
    print(f"Templates   {attrs['n_templates']:,}")
    print(f"Segments    {attrs['n_segments']:,}")
    print(f"Self-check  {attrs['self_check']}")
    for note in group_attrs(path, "provenance")["notes"]:
        print(f"Note: {note}")
    for number, reason in tiles["failures"].items():
        print(f"Tile {number} failed: {reason.strip().splitlines()[-1]}")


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
