"""The contour integral method: a fractional power as a sum of shifted solves."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.methods.base import Exponent, Method, Power
from dolfinx_riesz.methods.contour import ContourPower, ContourSettings
from dolfinx_riesz.methods.pencil_solvers import PencilSolvers
from dolfinx_riesz.methods.quadrature.rational import expected_count
from dolfinx_riesz.methods.quadrature.rules import MOST_NODES
from dolfinx_riesz.solvers.options import Options, check_options
from dolfinx_riesz.solvers.systems import ShiftedSystems

_HIGHEST_POWER = 251  # beyond which the plain solves could leave the range of double precision


@dataclass(frozen=True)
class CIM(Method):
    """Compute Σ λ^(-s) ψ ψᵀ b, with every mode, as Σ_j w_j (L + σ_j M)⁻¹ b.

    The settings must agree on all ranks.

    Args:
        tol: A bound on the relative error of every mode's amplitude, solver error included.
            From 1e-12 to below 1.
        quadrature: "rational" for near-best real shifts, or "conformal" for the paper's complex
            ones, which cost far more.
        nodes: The number of shifted solves. It overrides `tol`.
        solver: "batched" is a direct solver for blocks of samples, one rank to a solve. "direct"
            is MUMPS, through a KSP for each shift. "iterative" is distributed multigrid on blocks.
            "auto" weighs dimension, size, ranks and free memory.
        shift_groups: Into how many groups the ranks split. Each holds the whole problem and solves
            its share of the shifts and blocks. By default as many as are useful and fit in memory.
        petsc_options: Options such as `{"pc_type": "hypre"}`. With any, each shift has a KSP.
    """

    tol: float = 1e-3
    _: KW_ONLY
    quadrature: str = "rational"
    nodes: int | None = None
    solver: str = "auto"
    shift_groups: int | None = None
    petsc_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        checks.real("tol", self.tol, at_least=1e-12, below=1)
        checks.choice("quadrature", self.quadrature, ("rational", "conformal"))
        checks.choice("solver", self.solver, ("auto", "batched", "direct", "iterative"))
        if self.nodes is not None:
            checks.integer("nodes", self.nodes, at_least=1, at_most=MOST_NODES)
        if self.shift_groups is not None:
            checks.integer("shift_groups", self.shift_groups, at_least=1)
        options = check_options(self.petsc_options)
        if self.solver == "batched" and (options or self.quadrature == "conformal"):
            raise ValueError(
                'solver="batched" takes neither petsc_options nor the conformal rule. '
                'Use solver="direct" or "iterative".'
            )

    def set_up(self, pencil: Pencil, s: Exponent, anchors: Anchors) -> ContourPower:
        """Choose the shifts and prepare their solvers. Collective."""
        _check_power(s)
        with self._setting_up(pencil, s) as solvers:
            return self._power(solvers, s, anchors)

    def set_up_beside(self, others: PencilSolvers, s: Exponent, anchors: Anchors) -> ContourPower:
        """Like `set_up`, on solvers that another power has, if there is room. Collective."""
        _check_power(s)
        try:
            return self._power(others.share(), s, anchors)
        except MemoryError:  # on all ranks; a new choice of solver may do with less
            return self.set_up(others.pencil, s, anchors)

    def set_up_after(
        self, method: Method, power: Power, pencil: Pencil, s: Exponent, anchors: Anchors
    ) -> ContourPower:
        """On the power's solvers if they can serve, and else with its ordering. Collective."""
        _check_power(s)
        if not (isinstance(power, ContourPower) and self._has_solvers_of(method)):
            return self.set_up(pencil, s, anchors)
        earlier = power.solvers
        differs = pencil is not earlier.pencil or (s.low, s.high) != (power.s.low, power.s.high)
        with suppress(MemoryError):  # on all ranks; a new choice of solver may do with less
            if shared := earlier.share_with(pencil, self.tol):
                return self._power(shared, s, anchors, differs or power.settings.in_study)
        with self._setting_up(pencil, s, earlier.systems) as solvers:
            return self._power(solvers, s, anchors)

    def solvers(self, pencil: Pencil, s: Exponent) -> PencilSolvers:
        """New solvers, chosen for about as many shifts as this power needs. Collective."""
        with self._setting_up(pencil, s) as solvers:
            return solvers

    @contextmanager
    def _setting_up(
        self, pencil: Pencil, s: Exponent, earlier: ShiftedSystems | None = None
    ) -> Iterator[PencilSolvers]:
        """New solvers. Their set-up and the block are announced together if they will be long."""
        options, paired = Options(check_options(self.petsc_options)), self.quadrature == "conformal"
        guess = expected_count(pencil.upper_bound * pencil.size ** (2 / pencil.dimension), self.tol)
        guess = self.nodes or math.ceil(guess * (2 if paired else 1.4 if s.varies else 1))
        shifts = guess + (s.high > 1)
        with Task("Setting up"):
            systems = ShiftedSystems(
                pencil, self.solver, self.shift_groups, options, shifts, paired, earlier=earlier
            )
            with Task(f"Setting up the {systems.solver} solver", systems.set_up_seconds):
                yield PencilSolvers(systems, self.tol)

    def _has_solvers_of(self, method: Method) -> bool:
        """Whether the two differ at most in how many shifts they take."""
        return isinstance(method, CIM) and self == replace(method, tol=self.tol, nodes=self.nodes)

    def _power(
        self, solvers: PencilSolvers, s: Exponent, anchors: Anchors, in_study: bool = False
    ) -> ContourPower:
        # A user who names another solver may have no room for a whole factor.
        may_factorise = self.solver in ("auto", "batched")
        settings = ContourSettings(self.tol, self.quadrature, self.nodes, may_factorise, in_study)
        with solvers.destroyed_on_error():
            power = ContourPower(solvers, settings, s, anchors)
            solvers.systems.options.warn_of_unused(solvers.pencil.comm)
        return power


def _check_power(s: Exponent) -> None:
    if s.high > _HIGHEST_POWER:
        raise ValueError(
            f"CIM takes nu up to 500, as it needs a solve for each 2 of it; here that would be "
            f"{s.high:.0f}. Use nu=100, whose correlation is within 0.003 of that of any "
            "larger nu, or method=Spectral(modes)."
        )
