"""Distances and shortest paths inside a mesh, which only the kernel field needs."""
