"""One multigrid hierarchy for all shifts, cycled on blocks of loads."""
