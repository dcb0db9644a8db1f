"""A fractional power as a sum of shifted solves."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz._runtime.buffers import release_spares
from dolfinx_riesz._runtime.collective import collective, extremes, sum_on_root, total
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.methods.base import Exponent, Power, roundoff_error
from dolfinx_riesz.methods.budget import reductions
from dolfinx_riesz.methods.diagonal import Pairs, Spectrum, fit_covariance, power_diagonal
from dolfinx_riesz.methods.pencil_solvers import PencilSolvers
from dolfinx_riesz.methods.quadrature.family import family_shifts, family_spacing, rules_on
from dolfinx_riesz.methods.quadrature.rules import Rule, choose_rules, split_powers
from dolfinx_riesz.methods.resolvents import Resolvents
from dolfinx_riesz.solvers import batched
from dolfinx_riesz.solvers.accuracy import Accuracy
from dolfinx_riesz.solvers.systems import Team

_SOLVER_SHARE = 0.1  # of tol; the quadrature gets the rest
_INVERTING_SECONDS = 200  # beyond which a variance is sooner estimated
_SINGLE_PRECISION = 1e-8  # what is left of the roundoff in multigrid's sweeps
# A point's path through a factor, beside a whole solve; and the points for which paths never pay.
_PATH_COST, _FEW_POINTS = 0.1, 128
_PAIR_COST = 4  # An entry of their dense matrix, beside an unknown of that solve.
_MANY_SHIFTS = 40
_ROUGH = Accuracy(1e-2, 1e-2)


class ContourSettings(NamedTuple):
    """What a power needs of `CIM`'s settings."""

    tol: float
    quadrature: str
    nodes: int | None
    may_factorise: bool  #: Whether a variance may take a factor that the samples do without.
    in_study: bool  #: Whether other powers are likely to follow, which a family of shifts serves.


class ContourPower(Power):
    """T as shifted sums, each applied after as many plain solves as its rule's whole power.

    Attributes:
        solvers: This power's share of them, which goes with it.
        settings, s: As given.
    """

    def __init__(
        self, solvers: PencilSolvers, settings: ContourSettings, s: Exponent, anchors: Anchors
    ) -> None:
        self.solvers, self.settings, self.s, self._anchors = solvers, settings, s, anchors
        self._pencil, self._systems = solvers.pencil, solvers.systems
        self._lowest, self._ratio, self._spectrum = solvers.lowest, solvers.ratio, solvers.spectrum
        comm, iterates = self._pencil.comm, self._systems.solver == "iterative"
        lost = roundoff_error(comm, solvers.condition, s, max(settings.tol, 1e-6), solvers.ratio)
        with collective(comm):
            self._rules, shifts, lasting = _choose_shifts(solvers, settings, s)
        self._error = max(rule.error for rule in self._rules)
        self._solver_tol = _SOLVER_SHARE * (
            min(self._error, 1e-3) if settings.nodes else settings.tol
        )
        self._error_beyond_quadrature = lost + self._solver_tol * iterates
        self.solve_error = (lost + _SINGLE_PRECISION) * iterates
        self.error = self._error + self._error_beyond_quadrature
        self._plain_errors, errors = reductions(self._rules, self._ratio, self._solver_tol)
        self._exact = self._rounded = [Accuracy(0.0, each) for each in errors]
        if self._systems.solver == "batched" and self._pencil.size >= batched.LARGE and not lasting:
            # Single precision may take what is left of tol: in samples, but never in covariances.
            # The factors of a family serve every power, and some powers cannot bear it.
            left = self._solver_tol if settings.nodes else max(settings.tol - self.error, 0)
            self._rounded = [Accuracy(0.0, each, each * left / self._solver_tol) for each in errors]
            self.error = self.error + left if settings.nodes else max(self.error, settings.tol)
        self._prepare_sums(shifts)
        if lasting:
            solvers.bequeath()
        release_spares()  # Those of the set-up have other sizes than a sample's.

    def _prepare_sums(self, shifts: list[np.ndarray]) -> None:
        solvers, rules = self.solvers, self._rules
        solvers.require_room(np.concatenate(shifts))
        layout = solvers.layout(max(map(len, shifts)))
        if rules[-1].power > 0 or not rules[0].shifts.all():
            self._plain = solvers.plain_solves(layout)
        solvers.finish_set_up(layout[0])
        self._sums = [
            solvers.sum_on_systems(
                own, self._weights(rule), self._anchors, layout, self.s.varies, accuracy
            )
            for rule, own, accuracy in zip(rules, shifts, self._rounded, strict=True)
        ]
        self.by_column = self._systems.solver == "iterative"
        self.block_width = 1 if self.by_column and not self._systems.cycles else LANES * layout[1]

    def apply(self, b: np.ndarray) -> np.ndarray:
        """T b."""
        b = self._pencil.means.balance(b)
        return self._apply(b, self._allowed_residual(b), self._rounded)

    def apply_to_smooth(self, b: np.ndarray) -> np.ndarray:
        """T b. A KSP is not a linear map, so it must solve to roundoff."""
        return self._apply(self._pencil.means.balance(b), np.zeros(b.shape[1]), self._exact)

    def _apply(self, b: np.ndarray, allowed: np.ndarray, shifted: list[Accuracy]) -> np.ndarray:
        power, out, plain = 0, None, self._plain_errors
        for rule, shifted_sum, accuracy in zip(self._rules, self._sums, shifted, strict=True):
            while power < rule.power:
                b = self._load_of(self._plain(b, Accuracy(self._rtol(b, allowed), plain[power])))
                # The highest mode is now this much fainter beside the lowest.
                power, allowed = power + 1, allowed / self._ratio
            term = shifted_sum(b, accuracy._replace(residual=self._rtol(b, allowed)))
            out = term if out is None else out + term
        assert out is not None
        return out

    def transpose(self, v: np.ndarray) -> np.ndarray:
        """Tᵀ v, for which a KSP solves to roundoff too."""
        return self._transpose(v, [Accuracy(0.0, e) for e in self._plain_errors], self._rounded)

    def unrounded_transpose(self, v: np.ndarray) -> np.ndarray:
        """Tᵀ v, with factors in double precision."""
        return self._transpose(v, [Accuracy(0.0, e) for e in self._plain_errors], self._exact)

    def rough_transpose(self, v: np.ndarray) -> np.ndarray:
        """Tᵀ v, with few iterations."""
        shifted = [_ROUGH._replace(rounding=each.rounding) for each in self._rounded]
        return self._transpose(v, [_ROUGH] * len(self._plain_errors), shifted)

    def _transpose(
        self, v: np.ndarray, plain: list[Accuracy], shifted: list[Accuracy]
    ) -> np.ndarray:
        out, power = np.zeros(v.shape), self._rules[-1].power
        for k in range(power, -1, -1):
            if k < power:
                out = self._plain(self._load_of(out), plain[k])
            for rule, shifted_sum, accuracy in zip(self._rules, self._sums, shifted, strict=True):
                if rule.power == k:
                    out += shifted_sum.transpose(v, accuracy)
        return out

    def variance(
        self, reading: SparseMap, high_accuracy: bool, avoid_estimate: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """By selected inversion, which the batched solver offers."""
        pencil, s = self._pencil, self.s
        if not (self.settings.may_factorise or avoid_estimate):
            return None
        pairs = Pairs(reading.matrix)
        # Between two powers the quadrature's ripple is not that of their mean.
        mixes = s.varies and total(pencil.comm, np.diff(pairs.indices).sum()) > 0
        if not (
            fit := fit_covariance(
                pencil.comm, s, self._rules, self._ratio, high_accuracy and not mixes
            )
        ):
            return None
        seconds = _INVERTING_SECONDS * (6 if avoid_estimate else 1)
        team = self._inverting_team(pairs.indices, len(fit.rule.shifts), seconds)
        if team is None:
            return None
        unit = pencil.unit / pencil.reference * self._lowest
        values, errors = power_diagonal(team, self._anchors, s, fit, self._spectrum, unit, pairs)
        release_spares()  # A factor is among them.
        errors += 2 * self._error_beyond_quadrature * values
        return values / pencil.mass_unit, errors / pencil.mass_unit

    def gram(self, reading: SparseMap) -> np.ndarray | None:
        """As a sum of resolvents, each from a factor of its own."""
        pencil, count = self._pencil, int(total(self._pencil.comm, reading.rows))
        columns = 2 * count * sum(len(rule.shifts) + rule.power for rule in self._rules)
        each = self._systems.factor_cost() + count * (_PATH_COST + _PAIR_COST * count / pencil.size)
        if self.s.varies or self._systems.solver != "batched" or count <= _FEW_POINTS:
            return None
        fit = fit_covariance(pencil.comm, self.s, self._rules, self._ratio, high_accuracy=True)
        if fit is None or each * len(fit.rule.shifts) > columns:
            return None
        weights = fit.rule.weights(self.s.values)[:, 0] * self._lowest / pencil.mass_unit
        team = self.solvers.without_offset(self._sums[0].team)[1]
        resolvents, K = Resolvents(team, self._anchors, reading), np.zeros((count,) * 2)
        steps = len(self._sums[0].team.share(len(weights)))
        task = Task("Computing the covariance of the observations", steps=steps)
        with collective(pencil.comm), task:
            for k, R in resolvents.mine(self._lowest * fit.rule.shifts):
                R *= weights[k] * self._lowest_amplitude()[0] ** 2
                K += R
                task.advance()
        release_spares()
        return sum_on_root(pencil.comm, K)

    def resolvents(self, reading: SparseMap) -> tuple[Resolvents, Spectrum] | None:
        """Those between some points, and bounds on the scaled spectrum; None without factors."""
        team = self._inverting_team(
            np.empty((0, 2), np.int64), _MANY_SHIFTS, 6 * _INVERTING_SECONDS
        )
        return team and (Resolvents(team, self._anchors, reading), self._spectrum)

    def info(self) -> dict[str, Any]:
        """The solver, the shifts and the error that they achieve."""
        unit = self._pencil.unit * self._lowest
        return {
            "method": "CIM",
            "solver": self._systems.solver,
            "shift_groups": self._sums[0].team.groups.count,
            "block": self.block_width,
            "bounds": (unit, unit * self._ratio),
            "shifts": [unit * shift for rule in self._rules for shift in rule.shifts.tolist()],
            "quadrature_error": self._error,
            "iterations": [count for term in self._sums for count in term.iterations()],
        }

    def destroy(self) -> None:
        """Let go of the solvers."""
        self.solvers.destroy()

    def _inverting_team(self, pairs: np.ndarray, shifts: int, seconds: float) -> Team | None:
        systems, team = self.solvers.without_offset(self._sums[0].team)
        return systems.inverting_team(team, pairs, shifts, seconds)

    def _lowest_amplitude(self) -> np.ndarray:
        return (self._pencil.unit / self._pencil.reference * self._lowest) ** -self.s.values

    def _weights(self, rule: Rule) -> np.ndarray:
        """The rule's weights in the mesh's units; zero at nodes that another rule covers."""
        s = self.s.values
        owner = np.searchsorted([other.high for other in self._rules[:-1]], s)
        mine = np.array([other is rule for other in self._rules])[owner]
        scale = mine * self._lowest_amplitude() * self._lowest / self._pencil.mass_unit
        return rule.weights(np.clip(s, rule.low, rule.high)) * scale

    def _load_of(self, u: np.ndarray) -> np.ndarray:
        return self._pencil.means.balance(self._lowest * self._pencil.apply_mass(u))

    def _allowed_residual(self, b: np.ndarray) -> np.ndarray:
        """For each column, a residual norm that keeps the solver's error in every mode in bounds.

        A residual r changes mode k's coefficient by ψ_kᵀ r, which is at most r's norm in M⁻¹. The
        coefficients themselves have the mean square ‖b‖² / n in that norm.
        """
        pencil = self._pencil
        if self._systems.solver == "batched" or self._systems.cycles:
            return np.zeros(b.shape[1])
        diagonal = pencil.diagonal(pencil.M)
        smallest = extremes(pencil.comm, diagonal)[0] * pencil.mass_floor
        mean_square = total(pencil.comm, (1 / diagonal) @ b**2) / pencil.size
        solves = max(rule.cancellation + rule.power for rule in self._rules)
        return self._solver_tol / solves * np.sqrt(smallest * mean_square)

    def _rtol(self, b: np.ndarray, allowed: np.ndarray) -> float:
        if not allowed.any():
            return 0.0
        norms = np.sqrt(total(self._pencil.comm, (b**2).sum(axis=0)))
        return float(np.min(allowed[norms > 0] / norms[norms > 0], initial=0.1))


def _choose_shifts(
    solvers: PencilSolvers, settings: ContourSettings, s: Exponent
) -> tuple[tuple[Rule, ...], list[np.ndarray], bool]:
    """The rules, their shifts of the systems, and whether those serve other powers too.

    Not collective. An iterative solver has no factors to keep, so it takes the fewest shifts.
    """
    lowest, ratio, tol = solvers.lowest, solvers.ratio, (1 - _SOLVER_SHARE) * settings.tol
    pieces, first = split_powers(s.low, s.high, ratio, tol), solvers.first
    lasting = settings.in_study and solvers.systems.solver != "iterative" and not pieces[0].is_whole
    fitted = lasting and settings.quadrature == "rational" and not settings.nodes
    if fitted and (spacing := family_spacing(pieces, first.highest / first.lowest, tol)):
        own, theirs = (each.kappa2 / each.unit for each in (solvers.pencil, solvers.systems.pencil))
        family = family_shifts(spacing, lowest, first.highest, own)
        if rules := rules_on((family - own) / lowest, pieces, ratio, tol):
            return rules, [family - theirs] * len(rules), True
    rules = choose_rules(s.low, s.high, ratio, settings.quadrature, tol, settings.nodes)
    shifts = [solvers.offset + lowest * rule.shifts for rule in rules]
    return rules, shifts, lasting and settings.quadrature == "conformal"
