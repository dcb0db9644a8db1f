"""A field as a function of a few normals. Start at `expansion.py`."""
