"""`dolfinx-riesz compile`: fill the caches of kernels and forms."""
