"""The ways to compute a likelihood with its derivatives."""
