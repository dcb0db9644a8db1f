"""Write ensembles so that a result is either whole or absent, and read them back."""
