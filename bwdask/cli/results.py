"""Commands for after a search."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import bwdask
from bwdask.cli.options import Cluster, MovedSfts, Seed, Store, Workers


def _print(store: Path, table: str, columns: str) -> None:
    """Print the named columns that a table has. The word SCORES stands for the score of every statistic."""
    from bwdask.report.tables import read_table, rounded, to_columns, with_units
    from bwdask.statistics.registry import score_names

    names = columns.replace("SCORES", " ".join(score_names())).split()
    shown = rounded(read_table(store, table), names)
    sys.stdout.write(to_columns(with_units(shown) if sys.stdout.isatty() else shown))


def statistics(
    store: Store,
    n: Annotated[int, typer.Option("-n", help="The number of toplist entries.")] = 100,
    sfts: MovedSfts = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Compute 2F by segment and detector, and line-robust statistics, for the toplist."""
    bwdask.toplist_statistics(store, n=n, sfts=sfts, workers=workers, cluster=cluster)
    _print(store, "statistics", "rank search freq SCORES max2F number_count log10BSGL log10BSGLtL false_alarm")


def candidates(
    store: Store,
    lines: Annotated[list[Path] | None, typer.Option(help="A list of known lines; may be repeated.")] = None,
    false_alarm: Annotated[float, typer.Option(help="The threshold, as a probability for the whole search.")] = 0.05,
    sfts: MovedSfts = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Cluster the outliers into candidates, and apply the vetoes."""
    bwdask.find_candidates(
        store, lines=lines or (), false_alarm=false_alarm, sfts=sfts, workers=workers, cluster=cluster
    )
    _print(store, "candidates", "candidate search freq fdot asini period tasc SCORES noise_scale false_alarm veto")


def followup(
    store: Store,
    stage: Annotated[
        list[str] | None, typer.Option(help='A segment length, such as "3 d"; repeat it for each stage.')
    ] = None,
    sfts: MovedSfts = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Search around each surviving candidate with longer segments, test it, and give it a verdict."""
    bwdask.follow_up(store, stages=stage or None, sfts=sfts, workers=workers, cluster=cluster)
    stage_columns = "candidate duration max_fdot freq fdot asini period tasc mean2F expected_mean2F grows"
    _print(store, "followup", f"{stage_columns} false_alarm verdict")


def confirm(
    store: Store,
    sfts: Annotated[list[str], typer.Option(metavar="PATH", help="The other data, as for data.sfts; may be repeated.")],
    start: Annotated[str | None, typer.Option(metavar="TIME", help="Use no SFT before this time.")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Use no SFT after this time.")] = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Test the survivors in other data, or in other times of the same files."""
    bwdask.confirm(store, sfts=sfts, start=start, end=end, workers=workers, cluster=cluster)
    _print(store, "confirmation", "candidate freq fdot asini period tasc score expected_score false_alarm verdict")


def estimate(store: Store, sfts: MovedSfts = None, workers: Workers = None, cluster: Cluster = None) -> None:
    """Estimate each survivor's frequency, orbit, amplitude and orientation, with their errors."""
    from bwdask.candidates.estimation.posterior import estimates
    from bwdask.report.listed import estimates_table
    from bwdask.report.tables import to_columns

    posterior = bwdask.estimate(store, sfts=sfts, workers=workers, cluster=cluster)
    sys.stdout.write(to_columns(estimates_table(estimates(posterior))))


def limits(
    store: Store,
    confidence: Annotated[float, typer.Option(help="The share of signals at the limit that would be found.")] = 0.95,
    injections: Annotated[
        int, typer.Option(help="Simulated signals for each band. The store keeps them; 0 makes no new ones.")
    ] = 200,
    every: Annotated[int, typer.Option(help="Inject only in every k-th band; the others get the analytic limit.")] = 1,
    seed: Seed = 0,
    sfts: MovedSfts = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Set an upper limit on h0 in each band."""
    from bwdask.console import say
    from bwdask.report.tables import wandering_remark

    found = bwdask.upper_limits(
        store,
        confidence=confidence,
        injections=injections,
        every=every,
        seed=seed,
        sfts=sfts,
        workers=workers,
        cluster=cluster,
    )
    # `export` has every column. Here, the other orientations are from injections only if every band has those.
    kind = "" if found["h0"].notnull().all() else "_analytic"
    for_the_star = f"h0_inclined{kind} h0_circular{kind} ellipticity torque_balance"
    _print(store, "limits", f"freq_low freq_high h0 h0_error h0_analytic {for_the_star} confidence excluded remark")
    say(wandering_remark(found.attrs))


def report(
    store: Store,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Default: OUT.html.")] = None,
    figures: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also write PDFs and LaTeX tables here.")
    ] = None,
) -> None:
    """Write the report: one HTML file that opens offline."""
    print(bwdask.write_report(store, output, figures=figures))


def export(
    store: Store,
    table: Annotated[
        str,
        typer.Argument(
            help="toplist, bands, peaks, tiles, segments, cleaning, statistics, noise, candidates, hidden, followup, "
            "confirmation, posterior, limits or injections."
        ),
    ],
) -> None:
    """Print one of the store's tables as CSV."""
    from bwdask.report.tables import exported_csv

    sys.stdout.write(exported_csv(store, table))
