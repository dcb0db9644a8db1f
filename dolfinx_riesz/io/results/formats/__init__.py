"""The formats of results. `base.py` declares what each one provides."""
