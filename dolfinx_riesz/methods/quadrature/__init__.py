"""Rules that write λ^(-s) as a sum of resolvents, in plain NumPy."""
