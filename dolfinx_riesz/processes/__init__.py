"""Fields in time: paths that are functions of a seed, an index and the time alone."""
