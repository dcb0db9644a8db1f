"""Estimate a law's parameters from observations."""
