"""Whether this checkout gives the last release's numbers, to the bit, in the plan, the toplists and their statistics."""
