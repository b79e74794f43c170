"""Regenerate the paper's figures and tables. The full run takes about two hours of one core."""

from workflows.validation.paper import costs, counts, depths, detection, mismatch, tilings
from workflows.validation.settings import run_parts

parts = (tilings, mismatch, counts, depths, costs, detection)
run_parts("paper", {part.__name__.rpartition(".")[2]: part.main for part in parts})
