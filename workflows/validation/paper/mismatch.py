"""The mismatch histograms, from injections drawn from P0."""

import xarray as xr

import bwdask
from bwdask.forecast.plan import total_losses
from bwdask.report.figures import new_figure
from bwdask.report.forecast_plots import draw_mismatch
from workflows.validation.paper import SPACES, paper_search
from workflows.validation.settings import Settings

# Segments, days, maximum mismatch and injections; then the paper's mean and largest value in 3D and 4D.
RUNS = ((30, 1, 0.5, 1000), (120, 3, 0.05, 500))
PAPER = {(30, 3): "0.17–0.18, 0.40", (30, 4): "0.17–0.18, 0.35"}


def study(
    settings: Settings, n_segments: int, days: int, mismatch: float, injections: int, dimensions: int
) -> xr.Dataset:
    store = settings.folder / f"mismatch-{n_segments}x{days}d-{dimensions}D.zarr"
    if not store.exists():
        search = paper_search("P0", 6 if settings.quick else n_segments, days, mismatch)
        if dimensions == 3:
            search = search.replace(space={"period": SPACES["P0"]["period"][0]})
        bwdask.mismatch_study(search, store, settings.client, injections=8 if settings.quick else injections)
    return xr.open_zarr(store, chunks=None).load()


def main(settings: Settings) -> None:
    figure, panels = new_figure(2, 2, height=3)
    rows = []
    for axes, (run, dimensions) in zip(panels, ((run, n) for run in RUNS for n in (3, 4)), strict=True):
        result, (n_segments, days, limit, _) = study(settings, *run, dimensions), run
        name = f"{result.sizes['segment']} × {days} d, {limit}, {dimensions}D"
        draw_mismatch(axes, result)
        axes.set_title(name)
        in_all = total_losses(result)
        figures = (result.mismatch.mean(), result.mismatch.max(), result.fstat_loss.max(), in_all.max())
        beyond = int((in_all > limit + result.fstat_loss).sum())
        cells = [f"{value.item():.3f}" for value in figures]
        rows.append(
            [name, result.sizes["injection"], *cells, beyond, PAPER.get((n_segments, dimensions), "not stated")]
        )
    header = ["Setup", "Injections", "Mean", "Largest", "F-statistic's own loss, largest", "Both together, largest"]
    settings.table("mismatch", [*header, "Beyond the maximum plus own loss", "Paper: mean, largest"], rows)
    settings.plot("mismatch", figure)
