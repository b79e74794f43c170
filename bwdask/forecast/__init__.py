"""Forecasts of a search's cost and depth, and the choice of the setup that reaches deepest for a budget.

`plan.py` gathers the forecasts of `cost.py` and `depth.py`. `optimiser.py` searches among setups with them.
"""
