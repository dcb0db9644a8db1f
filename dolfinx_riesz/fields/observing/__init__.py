"""Observations of a field, and predictions from them."""
