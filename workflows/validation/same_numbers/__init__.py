"""Whether this checkout gives the last release's numbers, to the bit, in its plans and toplists."""
