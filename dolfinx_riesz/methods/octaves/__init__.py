"""A stationary field as a sum over octaves of filtered noise on lattices."""
