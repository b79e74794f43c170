"""Detector data: SFT files, simulated noise and signals, segments, and text tables."""
