"""What a search will cost and reach, before it is run."""
