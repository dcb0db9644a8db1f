"""PETSc log events, so that `-log_view` shows where a run's time goes."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from petsc4py import PETSc

from dolfinx_riesz._runtime.progress import report_progress

# PETSc wants events registered in one order on all ranks, though some ranks never enter them.
_STAGES = (
    "Assemble",
    "Bounds",
    "Order",
    "Factor",
    "Coarsen",
    "Eigen",
    "Noise",
    "Exchange",
    "Solve",
    "Output",
    "Variance",
    "Check",
)


@cache
def _events() -> dict[str, PETSc.LogEvent]:
    return {stage: PETSc.Log.Event(f"Riesz{stage}") for stage in _STAGES}


@contextmanager
def logged(stage: str) -> Iterator[None]:
    """Log the block, or the decorated function, as the event `Riesz<stage>`.

    Its start is also a sign of life for long work that has no steps of its own.
    """
    report_progress()
    with _events()[stage]:
        yield
