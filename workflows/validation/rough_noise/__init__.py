"""Candidates and limits in noise with bumps, unsteady lines, combs and glitches."""
