"""Taking lines and glitches out of SFTs. docs/cleaning.md gives the method.

The work is done on *panels*. A panel is one *stretch* (some hours) of a detector's SFTs, by one *sub-band* of bins
with its margins. Its values are complex64, shape (bins, SFTs), with every odd bin negated so that a line's shape across
the bins is real. Frequencies are in bins, and times in SFT lengths.

- `cleaner.py` cuts the data into panels, and `stretches.py` gives their times.
- `panels.py` decides what to take out of one panel. It finds peaks (`peaks.py`), tells lines from signals
  (`judging.py`), fits the lines (`fitting.py`, with `shapes.py`), and scales down glitches (`glitches.py`).
- `known.py` reads the user's lists of lines, and `catalogue.py` lists what was taken out.

Where a constant in this package has no derivation beside it, it is a choice. The study
`workflows.validation.cleaning` measures the depth that these choices keep together; none has a study of its own.
"""
