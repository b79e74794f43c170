"""All that the fast engines keep from one call to the next. Each thread has a workspace of its own."""

import threading

from bwdask.engines.fast.buffer import Buffer
from bwdask.engines.fast.clock import StageClock
from bwdask.engines.fast.fourier import Fourier
from bwdask.engines.fast.series import SeriesCache


class Workspace:
    """The memory in which one thread searches, one patch at a time.

    An engine's entry point takes it from `thread_workspace`, and hands it to the stages. What an entry point returns,
    or adds to a tally, is never a view of these buffers. No result depends on what they held before.

    Attributes
    ----------
    clock
        The time spent in each stage.
    fourier
        Transforms complex arrays, in buffers of its own.
    series
        The time series of the latest band, which its next tile will need again.
    samples, segment_spectra
        One segment's resampled series z(tau), and their transforms.
    spectra
        The anchor's spectra Z(f) of several segments.
    products
        The folded products Q of equation (5).
    lag_rows, lag_table
        Equation (6) after its integral over frequency, and after its sum over harmonics.
    cubes
        sum2F at every node of a sub-band.
    block_values, rough_scores
        For a tracked search: each block's 2F in the second pass, and the scores of the first pass.
    """

    def __init__(self) -> None:
        self.clock = StageClock()
        self.fourier = Fourier()
        self.series = SeriesCache(self.fourier)
        self.samples = Buffer()
        self.segment_spectra = Buffer()
        self.spectra = Buffer()
        self.products = Buffer()
        self.lag_rows = Buffer()
        self.lag_table = Buffer()
        self.cubes = Buffer()
        self.block_values = Buffer()
        self.rough_scores = Buffer()


_this_thread = threading.local()


def thread_workspace() -> Workspace:
    """The calling thread's workspace. Its memory is freed when the thread ends."""
    if not hasattr(_this_thread, "workspace"):
        _this_thread.workspace = Workspace()
    return _this_thread.workspace
