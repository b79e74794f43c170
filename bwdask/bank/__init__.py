"""The template bank: metric, lattice, cells and tiles. Geometry alone."""
