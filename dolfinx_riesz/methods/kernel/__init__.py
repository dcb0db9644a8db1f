"""The Riesz potential of white noise, as a sum of sparse distance bands."""
