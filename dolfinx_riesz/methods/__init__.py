"""Ways to apply a power of the Laplacian to a load."""
