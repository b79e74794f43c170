"""Where this process's time in the fast engine has gone, for calibration and benchmarks."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

stage_seconds: defaultdict[str, float] = defaultdict(float)


@contextmanager
def timed(stage: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    stage_seconds[stage] += time.perf_counter() - began
