"""The command line of the checks of tracked searches."""

from workflows.validation.settings import run_parts
from workflows.validation.wandering.budgets import budgets
from workflows.validation.wandering.depths import depths
from workflows.validation.wandering.follow_up import follow_up
from workflows.validation.wandering.lines import among_lines
from workflows.validation.wandering.noise import costs, false_alarms

if __name__ == "__main__":
    parts = (depths, false_alarms, costs, among_lines, follow_up, budgets)
    run_parts("wandering", {part.__name__: part for part in parts})
