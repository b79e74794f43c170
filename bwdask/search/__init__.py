"""What the user asks for: the search file, its units and its checks."""
