"""What all the rest stands on: collectives, checks, compiled kernels, blocks and memory."""
