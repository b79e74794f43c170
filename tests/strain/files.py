"""Strain files for the tests, and SFTs as lalsuite makes and reads them."""

import lal
import lalframe
import lalpulsar
import numpy as np

from tests.helpers import lal_program
from workflows.simulation.simulated_strain import FLAGS, write_hdf5

# 16 s after the start of a portion of SFTs.
T0 = 75572 * 2**14 + 16
RATE = 256
SQRT_SN = 1e-23


def noise(seconds, rate=RATE, seed=0):
    return np.random.default_rng(seed).standard_normal((seconds, rate)) * SQRT_SN * np.sqrt(rate / 2)


def tone(seconds, freq, amplitude, rate=RATE):
    return amplitude * np.cos(2 * np.pi * freq * np.arange(seconds * rate) / rate + 1).reshape(seconds, rate)


def hdf5(folder, start, strain, detector="H1", mask=None, flags=FLAGS, tag="GWOSC"):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{detector[0]}-{detector}_{tag}-{start}-{len(strain)}.hdf5"
    write_hdf5(path, detector, start, strain, np.full(len(strain), 511) if mask is None else mask, flags)
    return path


def gwf(folder, start, strain, channel="H1:TEST-STRAIN", others=()):
    """`others` are more channels' names and values, of shape (seconds, rate)."""
    folder.mkdir(parents=True, exist_ok=True)
    frame = lalframe.FrameNew(start, len(strain), "test", 0, 0, 0)
    for name, values in [(channel, strain), *others]:
        kind = {"float64": "REAL8", "float32": "REAL4", "int32": "INT4"}[values.dtype.name]
        series = getattr(lal, f"Create{kind}TimeSeries")(name, start, 0, 1 / values.shape[1], "", values.size)
        series.data.data = values.ravel()
        getattr(lalframe, f"FrameAdd{kind}TimeSeriesProcData")(frame, series)
    path = folder / f"{channel[0]}-{channel[:2]}_TEST-{start}-{len(strain)}.gwf"
    lalframe.FrameWrite(frame, str(path))
    return path


def write_cache(path, frames):
    entries = [f"{' '.join(frame.stem.split('-'))} file://localhost{frame}\n" for frame in frames]
    path.write_text("".join(entries))
    return path


def load(folder, detector="H1"):
    """The start times and bins of a detector's SFTs, whose checksums must hold, and their catalogue."""
    catalogue = lalpulsar.SFTdataFind(f"{folder}/{detector[0]}-*.sft", None)
    assert lalpulsar.CheckCRCSFTCatalog(catalogue)
    sfts = lalpulsar.LoadSFTs(catalogue, -1, -1)
    return [int(sft.epoch) for sft in sfts.data], np.array([sft.data.data for sft in sfts.data], complex), catalogue


def starts(folder, detector="H1"):
    return [time - T0 for time in load(folder, detector)[0]]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".")}


def make_sfts_with_lal(folder, frames, span, band, tsft, taper, channel="H1:TEST-STRAIN"):
    folder.mkdir()
    lal_program(
        "lalpulsar_MakeSFTs",
        frame_cache=write_cache(folder / "frames.lcf", frames),
        channel_name=channel,
        gps_start_time=span[0],
        gps_end_time=span[1],
        sft_duration=tsft,
        high_pass_freq=7,
        window_type="tukey",
        window_param=taper,
        start_freq=band[0],
        band=band[1] - band[0],
        observing_run=0,
        sft_write_path=folder,
    )
    return folder


def largest_difference(ours, theirs, detector="H1"):
    """Between two folders, in any bin, over the noise there: the median of 64 bins of every SFT."""
    times, bins, _ = load(ours, detector)
    their_times, their_bins, _ = load(theirs, detector)
    assert times == their_times and bins.shape == their_bins.shape
    parts = (np.array_split(np.abs(each), bins.shape[1] // 64, axis=1) for each in (bins - their_bins, their_bins))
    return max(difference.max() / np.median(level) for difference, level in zip(*parts, strict=True))
