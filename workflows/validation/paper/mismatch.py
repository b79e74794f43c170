"""The mismatch histograms, from injections drawn from P0."""

from itertools import product
from typing import NamedTuple

import xarray as xr

import bwdask
from bwdask.forecast.depth import total_losses
from bwdask.report.figures import new_figure
from bwdask.report.forecast_plots import draw_mismatch
from workflows.validation.paper import SPACES, paper_search
from workflows.validation.settings import Settings


class Setup(NamedTuple):
    n_segments: int
    days: int
    max_mismatch: float
    injections: int


SETUPS = (Setup(30, 1, 0.5, 1000), Setup(120, 3, 0.05, 500))
# The paper's mean and largest mismatch, by the number of segments and of dimensions.
PAPER = {(30, 3): "0.17–0.18, 0.40", (30, 4): "0.17–0.18, 0.35"}
HEADER = (
    "Setup",
    "Injections",
    "Mean",
    "Largest",
    "F-statistic's own loss, largest",
    "Both together, largest",
    "Beyond the maximum plus own loss",
    "Paper: mean, largest",
)


def study(settings: Settings, setup: Setup, dimensions: int) -> xr.Dataset:
    """Run a mismatch study, unless it is there already. In three dimensions, the period is known."""
    store = settings.folder / f"mismatch-{setup.n_segments}x{setup.days}d-{dimensions}D.zarr"
    if not store.exists():
        search = paper_search("P0", 6 if settings.quick else setup.n_segments, setup.days, setup.max_mismatch)
        if dimensions == 3:
            search = search.replace(space={"period": SPACES["P0"]["period"][0]})
        bwdask.mismatch_study(search, store, settings.client, injections=8 if settings.quick else setup.injections)
    return xr.open_zarr(store, chunks=None).load()


def main(settings: Settings) -> None:
    figure, panels = new_figure(2, 2, height=3)
    rows = []
    for axes, (setup, dimensions) in zip(panels, product(SETUPS, (3, 4)), strict=True):
        result = study(settings, setup, dimensions)
        name = f"{result.sizes['segment']} × {setup.days} d, {setup.max_mismatch}, {dimensions}D"
        draw_mismatch(axes, result)
        axes.set_title(name)

        total_loss = total_losses(result)
        figures = (result.mismatch.mean(), result.mismatch.max(), result.fstat_loss.max(), total_loss.max())
        cells = [f"{value.item():.3f}" for value in figures]
        n_beyond = int((total_loss > setup.max_mismatch + result.fstat_loss).sum())
        published = PAPER.get((setup.n_segments, dimensions), "not stated")
        rows.append([name, result.sizes["injection"], *cells, n_beyond, published])
    settings.table("mismatch", HEADER, rows)
    settings.plot("mismatch", figure)
