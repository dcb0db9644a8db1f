"""A matrix-free PETSc matrix that can be copied, scaled, shifted and added to others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

type _Action = Callable[[np.ndarray], np.ndarray]


class ShellMatrix(PETSc.Mat):
    """PETSc adds matrices row by row, which these cannot give. So a sum keeps its terms apart."""

    @classmethod
    def of(
        cls,
        comm: MPI.Comm,
        sizes: tuple[int, int],
        block_sizes: tuple[int, int],
        context: ShellContext,
    ) -> ShellMatrix:
        """With so many rows and columns on this rank. Collective."""
        matrix = cls().create(comm)
        matrix.setSizes([(size, None) for size in sizes], block_sizes)
        matrix.setType("python")
        matrix.setPythonContext(context)
        matrix.setUp()
        if context.forward is context.backward and not context.terms:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def axpy(self, alpha: Any, X: PETSc.Mat, structure: Any = None) -> None:
        """Add alpha times a copy of X. One that cannot be copied is used as it then is."""
        if X.getSize() != self.getSize():
            raise ValueError(
                f"A matrix of the size {X.getSize()} cannot be added to one of {self.getSize()}. "
                "Assemble it in the field's function_space."
            )
        context = self.getPythonContext()
        context.terms += ((alpha, X.copy() if _can_be_copied(X) else X),)
        if X.isSymmetricKnown() != (True, True):
            self.setOption(PETSc.Mat.Option.SYMMETRIC, False)
        self.stateIncrease()  # so that a KSP sets up again

    def __iadd__(self, other: Any) -> Any:
        if not isinstance(other, PETSc.Mat):
            return super().__iadd__(other)
        self.axpy(1, other)
        return self

    def __isub__(self, other: Any) -> Any:
        if not isinstance(other, PETSc.Mat):
            return super().__isub__(other)
        self.axpy(-1, other)
        return self

    def __add__(self, other: Any) -> Any:
        return self.copy().__iadd__(other)

    def __sub__(self, other: Any) -> Any:
        return self.copy().__isub__(other)

    def __rsub__(self, other: Any) -> Any:
        return (-self).__iadd__(other)

    __radd__ = __add__  # Python asks a subclass first, even on the right.


@dataclass
class ShellContext:
    """What petsc4py calls, for factor · A + offset · I + Σ weight · matrix. Collective throughout.

    The actions of A take and give owned entries.
    """

    forward: _Action
    backward: _Action
    diagonal: Callable[[], np.ndarray]
    factor: complex = 1.0
    offset: complex = 0.0
    terms: tuple[tuple[complex, PETSc.Mat], ...] = ()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product."""
        self._sum(y, self.forward(x.array_r), x.array_r, lambda A, z: A.mult(x, z))

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transposed product, from which PETSc derives the Hermitian one."""
        self._sum(y, self.backward(x.array_r), x.array_r, lambda A, z: A.multTranspose(x, z))

    def getDiagonal(self, _: PETSc.Mat, y: PETSc.Vec) -> None:
        """The diagonal, if A and all terms have one."""
        self._sum(y, self.diagonal(), 1.0, lambda A, z: A.getDiagonal(z))

    def duplicate(self, matrix: PETSc.Mat, option: int) -> PETSc.Mat:
        """A matrix that shares the field, and is 0 unless the values are to be copied."""
        context = replace(self)
        if option != PETSc.Mat.DuplicateOption.COPY_VALUES:
            context.zeroEntries(matrix)
        sizes, block_sizes = matrix.getLocalSize(), matrix.getBlockSizes()
        return ShellMatrix.of(matrix.comm, sizes, block_sizes, context)

    def zeroEntries(self, _: PETSc.Mat) -> None:
        """Make it 0."""
        self.factor, self.offset, self.terms = 0.0, 0.0, ()

    def scale(self, _: PETSc.Mat, factor: complex) -> None:
        """Multiply it by a number."""
        self.factor, self.offset = factor * self.factor, factor * self.offset
        self.terms = tuple((factor * weight, A) for weight, A in self.terms)

    def shift(self, matrix: PETSc.Mat, offset: complex) -> None:
        """Add a multiple of the identity."""
        if self.forward is not self.backward:
            raise ValueError(
                "The rows and columns of noise_map() are of different things, so it cannot be "
                "shifted. Shift covariance_operator() instead."
            )
        self.offset += offset

    def _sum(
        self,
        y: PETSc.Vec,
        own: np.ndarray,
        of_identity: np.ndarray | float,
        of_term: Callable[[PETSc.Mat, PETSc.Vec], Any],
    ) -> None:
        result = self.factor * own
        if self.offset:
            result = result + self.offset * of_identity
        for weight, A in self.terms:
            of_term(A, y)
            result = result + weight * y.array_r
        y.array_w[:] = result


def _can_be_copied(A: PETSc.Mat) -> bool:
    if A.getType() == "python":
        return hasattr(A.getPythonContext(), "duplicate")
    return A.getType() != "shell"
