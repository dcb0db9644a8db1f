"""From a function space to matrices, boundary conditions and white noise."""
