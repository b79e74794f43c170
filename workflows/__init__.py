"""Searches and studies to run or copy. Run the scripts as modules: `python -m workflows.demo`."""
