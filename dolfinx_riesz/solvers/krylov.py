"""SLEPc's shift-and-invert iteration, checked by a count of the eigenvalues."""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.matrices import to_petsc, with_data
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.solvers.options import PREFIX, Options, direct_defaults

# Eigenvalues closer than this, relatively, are one cluster.
CLUSTER_GAP = 1e-6
_SPARE_MODES = 4  # to see the gap after the last wanted cluster
_ROUNDS = 12


def cluster_ends(values: np.ndarray, gap: float = CLUSTER_GAP) -> np.ndarray:
    """The index after each cluster of ascending eigenvalues."""
    return np.r_[np.flatnonzero(np.diff(values) > gap * values[1:]) + 1, len(values)]


def krylov_modes(pencil: Pencil, count: int, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The lowest nonzero eigenpairs, up to the first gap after `count` of them. Collective.

    A Krylov method can overlook copies of a repeated eigenvalue. Sylvester's law of inertia says
    how many lie below the gap, and the search goes on until all of those are found.
    """
    constants = pencil.means.count
    values, vectors = np.zeros(constants), _constants(pencil)
    missing = count + _SPARE_MODES
    for _ in range(_ROUNDS):
        new_values, new_vectors = _solve(pencil, missing, vectors, options)
        order = np.argsort(np.r_[values, new_values], kind="stable")
        values, vectors = (
            np.r_[values, new_values][order],
            np.hstack([vectors, new_vectors])[:, order],
        )
        ends = constants + cluster_ends(values[constants:])
        end = ends[np.searchsorted(ends, constants + count)]
        if len(values) == pencil.size:
            missing = 0
        elif end == len(values):
            missing = max(_SPARE_MODES, end - constants - count)
        elif np.issubdtype(PETSc.ScalarType, np.complexfloating):
            # Complex MUMPS gives no inertia. An overlooked mode would lead a fresh search instead.
            spare = min(_SPARE_MODES, pencil.size - len(values))
            further, _ = _solve(pencil, spare, vectors, options)
            missing = int(np.sum(further < (values[end - 1] + values[end]) / 2))
        else:
            missing = _count_below(pencil, (values[end - 1] + values[end]) / 2) - end
        if missing == 0:
            options.warn_of_unused(pencil.comm)
            return values[constants:end], vectors[:, constants:end]
        missing = min(max(missing, 1), pencil.size - len(values))
    raise ConvergenceError(
        f"SLEPc did not find all of the lowest {count} modes. Check petsc_options, or use CIM()."
    )


def _constants(pencil: Pencil) -> np.ndarray:
    return (pencil.means.labels[:, None] == np.arange(pencil.means.count)).astype(float)


def _defaults(pencil: Pencil, count: int) -> dict[str, Any]:
    solver = {f"st_{key}": value for key, value in direct_defaults().items()}
    if pencil.comm.size == 1 and pencil.dimension < 3:
        # For one load at a time on a thin factor, PETSc's own solve is well ahead of MUMPS's.
        ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        solver["st_pc_factor_mat_solver_type"] = "petsc"
        solver["st_pc_factor_mat_ordering_type"] = ordering
    return solver | {
        "st_type": "sinvert",
        "st_matstructure": "same",
        # Below the spectrum, by about the spacing of the lowest eigenvalues under Weyl's law.
        "eps_target": pencil.kappa2 / pencil.unit - pencil.size ** (-2 / pencil.dimension),
        "eps_tol": 1e-11,
        # Orthogonalising costs most, and a shorter basis costs less than the restarts that it adds.
        "eps_mpd": min(max(count // 2, 20), pencil.size - count),
        "eps_purify": False,  # M is definite.
    }


def _solve(
    pencil: Pencil, count: int, known: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest `count` eigenpairs that are orthogonal to the columns of `known`."""
    from slepc4py import SLEPc

    with ExitStack() as stack:

        def keep(item: Any) -> Any:
            stack.callback(item.destroy)
            return item

        def vector(values: np.ndarray) -> PETSc.Vec:
            result = keep(M.createVecRight())
            result.array[:] = values
            return result

        L, M = (keep(_symmetric(pencil.comm, rows)) for rows in (pencil.L, pencil.M))
        eps = keep(SLEPc.EPS().create(pencil.comm))
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(L, M)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(count)
        eps.setDeflationSpace([vector(column) for column in known.T])
        eps.setInitialSpace(vector(pencil.probes(1, seed=known.shape[1] + 2)[:, 0]))
        with options.applied(_defaults(pencil, count)):
            eps.setFromOptions()
            eps.solve()
        if eps.getConverged() < count:
            raise ConvergenceError(
                f"SLEPc converged {eps.getConverged()} of {count} modes in "
                f"{eps.getIterationNumber()} iterations. Raise eps_max_it in petsc_options."
            )
        found, work = np.empty((count, len(known)), PETSc.ScalarType), vector(np.zeros(len(known)))
        for k in range(count):
            eps.getEigenvector(k, work)
            found[k] = work.array_r
    return _real_ritz_pairs(pencil, found.T)


def _real_ritz_pairs(pencil: Pencil, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rayleigh-Ritz on the span, after removing the phases that a complex build may add."""
    from scipy.linalg import eigh

    if np.iscomplexobj(found):
        found = found * np.exp(-0.5j * np.angle(total(pencil.comm, (found**2).sum(axis=0))))
    found = np.ascontiguousarray(found.real)
    small = [
        total(
            pencil.comm,
            np.hstack([found.T @ apply(found[:, c]) for c in chunks(found.shape[1], 64)]),
        )
        for apply in (pencil.apply_stiffness, pencil.apply_mass)
    ]
    values, rotation = pencil.comm.bcast(eigh(*small))
    return values, found @ rotation


def _symmetric(comm: MPI.Comm, rows: Any) -> PETSc.Mat:
    matrix = to_petsc(comm, rows)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def _count_below(pencil: Pencil, level: float) -> int:
    """The number of eigenvalues below `level`: the negative pivots of L - level M."""
    matrix = _symmetric(pencil.comm, with_data(pencil.M, pencil.L.data - level * pencil.M.data))
    pc = PETSc.PC().create(pencil.comm)
    try:
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        factor.setMumpsIcntl(13, 1)  # ScaLAPACK would not count the last pivots.
        factor.setMumpsIcntl(24, 1)  # PETSc wants zero pivots counted too.
        factor.setMumpsIcntl(14, direct_defaults()["mat_mumps_icntl_14"])
        pc.setUp()
        return factor.getInertia()[0]
    finally:
        pc.destroy()
        matrix.destroy()
