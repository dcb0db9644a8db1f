"""Layers of features from GIS files, which give both outlines and observations."""
