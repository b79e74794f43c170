"""Commands for before a search. They import what is slow only when they run, so that `--help` is quick."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import bwdask
from bwdask.cli.options import Cluster, Plot, SearchFile, SearchOrCampaign, Seed, Workers
from bwdask.errors import InputError

if TYPE_CHECKING:
    from bwdask.forecast.campaign_plan import CampaignPlan
    from bwdask.forecast.plan import Plan
    from bwdask.search.model import Search


def plan(
    search: SearchOrCampaign,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    asd: Annotated[list[Path] | None, typer.Option(help="A noise curve; repeat it for each detector.")] = None,
    plot: Plot = None,
    mismatch: Annotated[Path | None, typer.Option(metavar="STUDY.zarr", help="Use a measured mismatch.")] = None,
    false_alarm: Annotated[float, typer.Option(help="The probability for each template, for the depths.")] = 1e-10,
    flux: Annotated[
        float | None, typer.Option(help="X-ray flux (erg/cm2/s) for torque balance; default target.flux, or Sco X-1's.")
    ] = None,
) -> None:
    """Check a search or a campaign, and say what it will cost and reach."""
    if plot and not asd:
        raise InputError("The plot shows h0 against frequency, so it needs a noise curve: add --asd FILE.")
    star = None if flux is None else {"flux": flux}
    forecast: Plan | CampaignPlan
    if not search.is_dir():
        forecast = bwdask.Search.from_file(search).plan(asd=asd, mismatch=mismatch, false_alarm=false_alarm, star=star)
        reaches = [forecast.reach]
    elif mismatch:
        raise InputError("A mismatch study is of one search. Give that search's file, or leave out --mismatch.")
    else:
        forecast = bwdask.Campaign.from_folder(search).plan(asd=asd, false_alarm=false_alarm, star=star)
        reaches = [part.reach for part in forecast.searches.values()]
    print(json.dumps(forecast.to_dict(), indent=1) if as_json else forecast)
    if plot:
        from bwdask.report.figures import save_figure
        from bwdask.report.forecast_plots import reach_figure

        save_figure(reach_figure(*reaches), plot)


def calibrate(cluster: Cluster = None) -> None:
    """Time this machine or a compute node, for the forecasts of plan and optimise."""
    from bwdask.forecast.rates import calibration_file
    from bwdask.pipeline.calibration import calibrate as measure

    rates = ", ".join(f"{stage} {rate:.3g}" for stage, rate in measure(cluster).items())
    print(f"Saved in {calibration_file()}, in ns a unit of work: {rates}")


def optimise(
    search: SearchFile,
    core_hours: Annotated[float, typer.Option(help="The budget, in hours of one core.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The search file to write; with --bands, a folder.")],
    max_segment: Annotated[
        str | None,
        typer.Option(help='The longest segment, such as "10 d". Needed unless the search states its wandering.'),
    ] = None,
    bands: Annotated[
        str | None,
        typer.Option(metavar="WIDTH", help="Give each band of this many Hz a search and a setup of its own."),
    ] = None,
) -> None:
    """Choose the segments, mismatch and tracking that reach deepest for a budget."""
    from bwdask.forecast.optimiser import share_out

    if output.exists():
        raise InputError(f"{output} exists already, and was left as it is. Choose another name.")
    given = bwdask.Search.from_file(search)
    if bands is None and not given.wandering:
        best = bwdask.optimise(given, core_hours, max_segment)
        _write_with_comments(best, output, search)
        print(f"Wrote {output}: {_describe_setup(best)}.")
        print(best.plan())
        return

    parts = share_out(given, core_hours, bands, max_segment)
    paths = [output] if bands is None else _band_files(output, [part.search for part in parts])
    for part, path in zip(parts, paths, strict=True):
        _write_with_comments(part.search, path, search)
        forecast = f"depth {part.depth:.1f} in {part.core_hours:.3g} core-hours"
        print(f"Wrote {path}: {_describe_setup(part.search)}; {forecast}.")
    if given.wandering:
        print(f"Each depth is at 90%, for signals that wander at {given.wandering.max_fdot:g} Hz/s.")
    if bands is not None:
        print(f"That folder is a campaign. Run it with: bwdask run {output} --store OUT")


def _write_with_comments(search: "Search", path: Path, source: Path) -> None:
    import tomli_w

    from bwdask.formats.output import write_new_file
    from bwdask.formats.paths import expanded
    from bwdask.formats.text import read_text
    from bwdask.search.comments import with_comments

    source_text = read_text(expanded(source), exact=True)
    write_new_file(path, with_comments(tomli_w.dumps(search.to_dict()), source_text, source.name))


def _band_files(folder: Path, searches: list["Search"]) -> list[Path]:
    """Make the folder, and name a file in it for each band's search. The names sort by frequency."""
    from bwdask.formats.output import make_folder

    make_folder(folder)
    n_digits = len(str(len(searches) - 1))
    paths = []
    for number, search in enumerate(searches):
        low, high = search.space.interval("freq")
        paths.append(folder / f"{number:0{n_digits}d}_{low:g}-{high:g}Hz.toml")
    return paths


def _describe_setup(search: "Search") -> str:
    tracked = ", tracked" if search.wandering else ""
    return f"segments of {search.segments.duration:.0f} s, max_mismatch {search.bank.max_mismatch}{tracked}"


def mismatch(
    search: SearchFile,
    store: Annotated[Path, typer.Option(metavar="STUDY.zarr", help="Where to save the study.")],
    injections: Annotated[int, typer.Option(help="The number of signals.")] = 100,
    seed: Seed = 0,
    plot: Plot = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Measure the bank's mismatch with signals in no noise."""
    from bwdask.report.figures import save_figure
    from bwdask.report.forecast_plots import mismatch_figure

    given = bwdask.Search.from_file(search)
    study = bwdask.mismatch_study(given, store, injections=injections, seed=seed, workers=workers, cluster=cluster)
    for name in ("mismatch", "coherent_mismatch", "metric_mismatch", "fstat_loss"):
        print(f"{name:<18} mean {study[name].mean().item():.4f}, largest {study[name].max().item():.4f}")
    if plot:
        save_figure(mismatch_figure(study), plot)
