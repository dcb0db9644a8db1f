"""Coefficients that are functions of a Gaussian sample, point by point."""
