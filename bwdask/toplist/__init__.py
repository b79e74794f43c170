"""What a search keeps of its templates: the ranking, the toplist and the histogram."""
