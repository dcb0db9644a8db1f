"""The public face of a field in time: it checks arguments, and writes Functions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Self
from weakref import WeakKeyDictionary

from mpi4py import MPI

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz._runtime.failure import all_succeeded, guarded, prepare_exit, together
from dolfinx_riesz.discretization.philox import check_draw
from dolfinx_riesz.processes.carrier import Carrier
from dolfinx_riesz.processes.choice import check_model_in_time, law_in_time
from dolfinx_riesz.processes.drawing import Drawing
from dolfinx_riesz.processes.lattice import TimeLattice
from dolfinx_riesz.processes.realization import Realization

# Within these, no spacing of a level under- or overflows.
_SHORTEST_STEP, _LONGEST_TIME = 1e-100, 1e100


class Process[T]:
    """A field that varies in time, as `in_time` returns it.

    Every method is collective, and its arguments must agree on all ranks. Paths give Functions,
    and those of `WhiteNoise` give PETSc vectors.
    """

    def __init__(self, comm: MPI.Comm, carry: Callable[[], Carrier[T]], model: Any, step: Any):
        with collective(comm):
            check_model_in_time(model)
            step = checks.real("step", step, above=0, at_least=_SHORTEST_STEP, below=_LONGEST_TIME)
        require_same(comm, model=model, step=step)
        self._comm, self._model, self._step, carrier = comm, model, step, carry()
        self._text = f"{carrier.text}.in_time({model}, step={step!r})"
        try:
            with together(comm):
                scheme, relaxing = law_in_time(model, TimeLattice(step), carrier)
        except Exception:
            carrier.destroy()
            raise
        self._drawing: Drawing | None = Drawing(carrier, scheme, relaxing)
        self._realizations: WeakKeyDictionary[Path[T], Realization] = WeakKeyDictionary()

    def __repr__(self) -> str:
        return self._text

    @property
    def model(self) -> Any:
        """The law in time."""
        return self._model

    @property
    def step(self) -> float:
        """The shortest lag that is resolved."""
        return self._step

    @guarded
    def path(self, seed: int, index: int = 0) -> Path[T]:
        """One realization, for all times. Nothing is computed until it is read.

        Paths are independent of each other, and of the field's own samples.

        Args:
            seed: Chooses the ensemble: 0 to 2**64 - 1.
            index: Chooses the path within it, likewise.
        """
        (seed, index), drawing = check_draw(self._comm, seed, index), self._alive()
        path, draw = Path(self, seed, index), partial(drawing.vectors, seed, index)
        self._realizations[path] = Realization(drawing.scheme, draw, drawing.width, drawing.size)
        return path

    def destroy(self) -> None:
        """Free the solvers and what the paths keep. Collective and idempotent.

        Its paths can then no longer be read. Their results stay valid, and so does the field.
        """
        self._destroy(jointly=True)

    def __enter__(self) -> Self:
        self._alive()
        prepare_exit(self._comm)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        self._destroy(jointly=all_succeeded(self._comm, error))

    def _destroy(self, jointly: bool) -> None:
        if self._drawing is not None:
            self._drawing.destroy(jointly)
        self._drawing = None
        self._realizations.clear()

    def _alive(self) -> Drawing:
        if self._drawing is None:  # on every rank, as `destroy` is collective
            raise RuntimeError(
                "This process has been destroyed, by destroy() or at the end of its `with` block. "
                "Call in_time again: the same seed and index give the same path."
            )
        return self._drawing

    def _read(self, path: Path[T], out: Any, **times: Any) -> T:
        """The value at one time, or the increment between two."""
        drawing, realization = self._alive(), self._realizations[path]
        with collective(self._comm):
            times = {name: _checked_time(name, t) for name, t in times.items()}
        remedy = "Let one rank choose the time, or reduce your error estimate over all ranks."
        require_same(self._comm, remedy, **times)
        carrier, is_value = drawing.carrier, len(times) == 1
        write = carrier.writer(out)
        vector = realization.value(**times) if is_value else realization.increment(**times)
        return write(vector.reshape(carrier.copies, carrier.source.rows), is_value)


class Path[T]:
    """One realization of a process: a function of its seed, its index and the time alone.

    It does not depend on the order of the calls, or on the number of ranks. Between the multiples
    of `step` it is linear in time. It works until its process is destroyed.
    """

    def __init__(self, process: Process[T], seed: int, index: int) -> None:
        self._process, self._comm = process, process._comm
        self._draw = seed, index

    def __repr__(self) -> str:
        return f"{self._process}.path{self._draw}"

    def __copy__(self) -> Self:
        return self  # as nothing about a path can change

    @guarded
    def __call__(self, t: float, *, out: T | None = None) -> T:
        """The field at a time. Collective.

        Args:
            t: Any real number, equal on all ranks.
            out: A Function to fill in place of a new one, as in `Field.sample`.
        """
        return self._process._read(self, out, t=t)

    @guarded
    def increment(self, t0: float, t1: float, *, out: T | None = None) -> T:
        """The field at `t1` less that at `t0`, which has the mean 0. Collective.

        Under `Brownian` it is as precise far from t = 0 as near it, which a difference of two
        values is not. The arguments are as in a call of the path.
        """
        return self._process._read(self, out, t0=t0, t1=t1)


def _checked_time(name: str, t: Any) -> float:
    t = checks.real(name, t, above=-_LONGEST_TIME, below=_LONGEST_TIME)
    return t + 0.0  # so that -0.0 on one rank equals 0.0 on another
