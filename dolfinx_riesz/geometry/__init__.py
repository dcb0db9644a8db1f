"""Cell geometry, point location and geodesics."""
