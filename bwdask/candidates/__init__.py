"""From a store to a result: statistics, candidates and their vetoes, follow-up, and upper limits."""
