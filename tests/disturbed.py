"""SFT files with gaps, lines and glitches, for the tests of everything that must cope with them."""

import numpy as np

from bwdask.job import prepare
from tests.helpers import DAY, START
from workflows.simulation.artefacts import locked_times, sft_bins, write_sfts

BINS = range(23872, 24160)
UNIT = 1e-23 * np.sqrt(120)


def disturbed_sfts(folder, lines=(), days=2, detectors=("H1", "L1"), change=None, levels=(1, 1), **options):
    """The lines are in the first detector, and the noise is the same whatever else is asked for."""
    for number, name in enumerate(detectors):
        times = locked_times(START - DAY // 2, (days + 0.5) * DAY, 240, np.random.default_rng(number + 4))
        times = times[times >= START]
        data = sft_bins(times - START, BINS, 240, number, () if number else lines, **options) * levels[number]
        if change and not number:
            times, data = change(times, data)
        write_sfts(folder / f"{name}.sft", name, times, BINS, 240, data * UNIT, options.get("taper", 0))
    return folder


def bins_seen(search, bins=range(23960, 24050)):
    """What the engines get of the first detector, in units of the noise: shape (SFTs, bins)."""
    job = prepare(search)
    parts = (job.band_data(0).read(segment) for segment in job.dataset.segments)
    return np.concatenate([part.data[0][:, np.subtract(bins, part.held.start)] for part in parts]) / UNIT
