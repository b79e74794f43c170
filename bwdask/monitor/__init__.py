"""Watching a run: its progress in the terminal, on the dashboard and in Jupyter."""
