"""Solvers for the shifted systems (L + σ M) u = b."""
