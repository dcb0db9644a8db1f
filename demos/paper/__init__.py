"""The figures of `demo_paper.py`, by subject."""

from mpi4py import MPI  # noqa: F401 (the binary DOLFINx wheel needs it loaded first)
