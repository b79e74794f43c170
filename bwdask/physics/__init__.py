"""Orbits, spin wandering, windows, plausible noise levels, torque balance, and the import of LAL."""
