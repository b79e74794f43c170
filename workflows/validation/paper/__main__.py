"""Regenerate the paper's figures and tables. The full run takes about two hours of one core."""

from workflows.validation.paper import costs, counts, depths, detection, mismatch, tilings
from workflows.validation.settings import run_parts

PARTS = {
    "tilings": tilings.main,
    "mismatch": mismatch.main,
    "counts": counts.main,
    "depths": depths.main,
    "costs": costs.main,
    "detection": detection.main,
}

if __name__ == "__main__":
    run_parts("paper", PARTS)
