"""Step through a range of sample indices a block at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz._runtime.failure import together
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.philox import check_draw, consecutive_draws


class SampleRange(NamedTuple):
    """The samples `start` to `start + size - 1` of a seed."""

    size: int
    seed: int
    start: int


def check_ensemble(comm: MPI.Comm, count: Any, seed: Any, start: Any) -> SampleRange:
    """Check the arguments of `samples`. Collective."""
    seed, start = check_draw(comm, seed, start, "start")
    with collective(comm):
        count = checks.integer("count", count, at_most=2**64 - start)
    require_same(comm, count=count)
    return SampleRange(count, seed, start)


def iterate[T, R](
    comm: MPI.Comm,
    ensemble: SampleRange,
    width: int,
    compute: Callable[[np.ndarray], Iterable[T]],
    write: Callable[[T], R],
    require_alive: Callable[[], object],
    progress: bool,
) -> Iterator[R]:
    """`write` what `compute` gives for each draw, asking it for `width` draws at a time."""
    from tqdm import tqdm

    size, seed, start = ensemble
    with tqdm(total=size, unit="sample", disable=not progress or comm.rank != 0) as bar:
        for block in chunks(size, width):
            require_alive()
            with together(comm):
                draws = consecutive_draws(seed, start + block.start, block.stop - block.start)
                items = iter(compute(draws))
            for item in items:
                require_alive()
                with together(comm):
                    result = write(item)
                bar.update()
                yield result
            del items, item  # The next block reuses their memory.
