"""The public face of a Karhunen-Loève expansion."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.arrays import as_floats
from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.nodes import Nodes, assign
from dolfinx_riesz.discretization.philox import check_draw
from dolfinx_riesz.discretization.spaces import same_mesh
from dolfinx_riesz.fields.karhunen_loeve.coefficients import Coefficients, Remainder
from dolfinx_riesz.fields.karhunen_loeve.spectrum import (
    LeadingModes,
    check_modes,
    leading_modes,
    too_many_modes,
)
from dolfinx_riesz.fields.read_ahead import Draw, ReadAhead
from dolfinx_riesz.fields.sampler import Sampler
from dolfinx_riesz.fields.view import Batch

# An eigenvalue that a second measurement misses by more than this is the covariance's own error.
_LARGEST_MISMATCH = 0.1


class Expansion:
    """A field as a function of a few normals: X = mean + Σ sqrt(eigenvalues[k]) z[k] modes[k].

    It comes from `Field.karhunen_loeve`, and works until that field is destroyed. Every method is
    collective, and its numbers must agree on all ranks. One rank alone may read the attributes.
    """

    def __init__(self, sampler: Sampler, leading: LeadingModes, coefficients: Coefficients) -> None:
        self._sampler, self._leading, self._coefficients = sampler, leading, coefficients
        self._read_ahead: ReadAhead[Remainder] = ReadAhead(2)
        # Their ghosts take every rank, so several ranks cannot leave this to the first use.
        self._modes = self._new_modes() if sampler.comm.size > 1 else None

    def __repr__(self) -> str:
        count = len(self.eigenvalues)
        modes = f"{count:,} mode{'s' * (count > 1)}"
        return f"<Expansion in {modes}, with {self.retained_variance:.1%} of the variance>"

    @property
    def eigenvalues(self) -> np.ndarray:
        """The largest eigenvalues of the covariance operator in L², in descending order."""
        return self._leading.eigenvalues.copy()

    @property
    def retained_variance(self) -> float:
        """The modes' share of the variance's integral over the domain, to about 0.001."""
        return self._leading.retained_variance

    @property
    def modes(self) -> Sequence[fem.Function]:
        """A Function for each eigenvalue.

        Where an eigenvalue is 5% away from its neighbours, its mode is its eigenfunction, of norm
        1. Closer ones have their eigenfunctions mixed in a way that geometry fixes. Their modes
        are orthonormal only to a few percent, which is what keeps the law of the sum exact.
        """
        self._modes = self._modes or self._new_modes()
        return self._modes

    @guarded
    def from_coefficients(
        self, z: Any, *, remainder: tuple[int, int] | None = None, out: fem.Function | None = None
    ) -> fem.Function:
        """The field whose leading coefficients are `z`.

        Args:
            z: A number for each mode.
            remainder: A pair (seed, index). All further coefficients are then those of the field's
                `sample(seed, index)`, and standard normal `z` give exactly the field's law.
                Without it they are 0. A loop over indices is solved in blocks.
            out: As in `Field.sample`.
        """
        comm, view = self._sampler.comm, self._sampler.view_for(out)
        z, draw = check_coefficients(comm, z, len(self.eigenvalues), remainder)
        rest = draw and self._read_ahead.get(
            draw,
            view.map.block_width,
            lambda draws: self._coefficients.remainders(Batch(view.function, draws)),
        )
        return view.output.write(view.values(self._coefficients.blocks(z, rest))[0], out)

    @guarded
    def coefficients(self, X: fem.Function) -> np.ndarray:
        """The z of a Function in the field's space. Those of a sample are standard normals."""
        comm, output = self._sampler.comm, self._sampler.view.output
        with collective(comm):
            if not isinstance(X, fem.Function):
                raise TypeError(f"X must be a dolfinx.fem.Function, not {type(X).__name__}.")
            if not (same_mesh(X.function_space.mesh, output.V.mesh) and output.writes(X)):
                raise ValueError(
                    "X must have the mesh and the element of the field. Interpolate it into "
                    "field.function_space first."
                )
        nodes = Nodes(output.V)
        own: fem.Function = nodes.new_function("X")
        assign(own, X)
        values = output.values_of(own.x.array[: nodes.owned])
        if total(comm, np.sum(~np.isfinite(values))):
            raise ValueError("X holds NaN or infinity, so it has no coefficients.")
        return self._coefficients.of(values)

    def _new_modes(self) -> tuple[fem.Function, ...]:
        view = self._sampler.view
        return tuple(
            view.output.new(view.fluctuations(self._coefficients.blocks(z))[0], f"mode_{k}")
            for k, z in enumerate(np.diag(self.eigenvalues**-0.5))
        )


def expand(sampler: Sampler, modes: Any) -> tuple[LeadingModes, Coefficients]:
    """Check the argument of `karhunen_loeve`, and find those modes of a field. Collective."""
    view, modes = sampler.view, check_modes(sampler.comm, modes)
    with sampler.geometry.as_built(), Task("The Karhunen-Loève expansion"):
        leading = leading_modes(view, modes)
        coefficients = Coefficients(view, leading.functionals)
    if len(lost := np.flatnonzero(np.abs(coefficients.variances - 1) > _LARGEST_MISMATCH)):
        raise too_many_modes(len(leading.eigenvalues), int(lost[0]))
    return leading, coefficients


def check_coefficients(
    comm: MPI.Comm, z: Any, count: int, remainder: Any
) -> tuple[np.ndarray, Draw | None]:
    """The arguments of `from_coefficients`. Collective."""
    with collective(comm):
        z = as_floats("z", z)
        if z.shape != (count,):
            raise ValueError(f"z has shape {z.shape} and needs ({count},): a number for each mode.")
        if not np.isfinite(z).all():
            raise ValueError("z must be finite. Quantiles of exactly 0 or 1 are a common cause.")
        if remainder is not None and not (
            isinstance(remainder, tuple | list) and len(remainder) == 2
        ):
            raise TypeError(f"remainder must be a pair (seed, index) or None, got {remainder!r}.")
    require_same(comm, z=z, remainder="None" if remainder is None else "a pair")
    return z, None if remainder is None else check_draw(comm, *remainder)
