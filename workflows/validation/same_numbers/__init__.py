"""Whether this checkout gives the last release's numbers, to the bit, from the plan to the limits."""
