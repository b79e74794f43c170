"""The template bank: which templates a search has, and how they are split into tiles. No data is read here.

`metric.py` computes the metric, and `region.py` holds it for the user's region. `tiling.py` cuts that region into
bands, cells and tiles. `cell.py` lays a lattice (`lattice.py`) over the axes that it must resolve (`resolving.py`),
and gives out a cell's templates as sheets (`sheet.py`). `paths.py` and `wandering.py` are for tracked searches.

Stores record tiles by number, so a change to a rule or constant that moves any template needs a new store format.
"""
