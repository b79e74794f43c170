"""Speed and memory measurements. Run them as modules: `python -m benchmarks.speed`."""

import os

# One core means one core. This must come before numpy is imported.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
