"""Orbits, windows, torque balance, and the import of LAL."""
