"""A search's data: the index of its SFTs, simulated noise and signals, cleaning, and segments."""
