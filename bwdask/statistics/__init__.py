"""The statistics that a search can rank by. Each is one class, which the rest of bwdask asks.

`base.py` says what a statistic must offer, and `registry.py` finds the one that a search file names.
"""
