"""The laws: each checks its parameters and builds the random function of a Field."""
