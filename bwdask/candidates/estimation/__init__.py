"""Posterior draws of a survivor's frequency, orbit, amplitude and orientation. docs/estimates.md has the method.

`starting.py` finds where to start and whether the signal wanders. `priors.py` has the free parameters, `signals.py`
their likelihood, and `sampling.py` draws from both. `posterior.py` is the command.
"""
