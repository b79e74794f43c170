"""Taking lines and glitches out of SFTs. docs/cleaning.md gives the method.

The work is done on *panels*: one stretch of a detector's SFTs by one block of bins, with its margins. They are
complex64, shape (bins, SFTs), with every odd bin negated so that a line's shape across the bins is real.
Frequencies are in bins, and times in SFT lengths.
"""
