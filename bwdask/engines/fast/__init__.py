"""The `fast` engine for sum2F. docs/method.md derives it, and the equation numbers here are that page's.

Start with `engine.py`, which runs these stages for each patch:

| Stage     | Equations | Modules                                                                   |
|-----------|-----------|---------------------------------------------------------------------------|
| series    | 1, 2      | `series.py`                                                               |
| anchor    | 3         | `anchor.py`, or by way of a frame: `frames.py` and `frame_resampling.py`  |
| fold      | 5         | `fold.py`                                                                 |
| lags      | 6         | `lags.py`                                                                 |
| nodes     | 7         | `nodes.py`, with the delays of `delays.py`                                |
| transform | 8         | `transform.py`, which leaves sum2F at every node in a cube (`cube.py`)    |
| screen    |           | `screen.py`                                                               |
| scan      | 9         | `scan.py` and `interpolation.py`                                          |

`patches.py` cuts a sheet into patches, `layout.py` sizes a patch's grids, and `cost.py` prices them. `workspace.py`
owns the memory. `detectors.py` and `network_first.py` give each detector's own sum2F, and `points.py` the 2F of single
templates.

A *channel* is the network of detectors, which is channel 0, or one detector whose own 2F is wanted. As in the docs,
e(u) stands for exp(2 pi i u).
"""
