"""`python -m workflows.validation.rough_noise [PART...]`. docs/validation.md has the results."""

from workflows.validation.rough_noise import false_alarms, signals
from workflows.validation.settings import run_parts

PARTS = {
    "usual": false_alarms.usual,
    "fresh": false_alarms.fresh,
    "tracked": false_alarms.tracked,
    "signals": signals.signals,
    "depth": signals.depth,
}

if __name__ == "__main__":
    run_parts("rough_noise", PARTS)
