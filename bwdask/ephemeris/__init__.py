"""From a par file to the target and ranges of a search, at the epoch of its data."""
