"""Observations of a random map: their covariance, its solvers, and the conditioned map."""
