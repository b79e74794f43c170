"""Strain to SFTs: which times, from which files, through which filters, into which folder."""
