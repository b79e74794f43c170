"""The last statistic of a follow-up: one polarisation, and the phase tracked through the whole run.

`baseband.py` reduces the data to what one template sees, `refining.py` corrects that template, `likelihood.py` is the
statistic, and `scrambling.py` finds how often noise would match it. docs/follow-up.md has the reasoning.
"""
