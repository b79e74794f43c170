"""The `fast` engine for a tracked search. The equation numbers here are those of docs/wandering.md.

track2F is the forward sum of a hidden Markov model, whose hidden state is the signal's frequency bin in each block of
segments. A path needs 2F in every block, so the segments cannot be folded together as they are for sum2F.

Start with `engine.py`. It takes the anchor's spectra from `engines/fast/`, and then uses:

| Module          | Equations | Does                                                                    |
|-----------------|-----------|-------------------------------------------------------------------------|
| `layout.py`     |           | Cuts a sheet into patches, groups of orbits and sub-bands.              |
| `groups.py`     | 11, 12    | Works out the coefficients that lead from the anchor to a group.        |
| `sidebands.py`  | 11, 12    | Applies them, which gives each orbit's 2F in each segment.              |
| `first_pass.py` | 10        | Gives every template a rough score.                                     |
| `path_sums.py`  | 10        | Gives the exact score, and the likeliest path.                          |
| `feeding.py`    |           | Runs both passes, and feeds the tally.                                  |

`cost.py` models the time and memory, and `points.py` gives the 2F of single templates.
"""
