"""What a fit gives."""

from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.discretization.built_geometry import BuiltGeometry
from dolfinx_riesz.discretization.profiles import Combination
from dolfinx_riesz.fields.field import Field, sampler_of
from dolfinx_riesz.fields.prediction import Prediction
from dolfinx_riesz.fields.supports import read_points
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.family import Family
from dolfinx_riesz.inference.stages import Outcome
from dolfinx_riesz.inference.summary import Findings, findings, summary
from dolfinx_riesz.kriging.covariance import covariance_matrix
from dolfinx_riesz.kriging.likelihood import LogLikelihood
from dolfinx_riesz.kriging.trend import span_of
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.methods.base import Method


class Fit:
    """The result of `fit`. It prints as a summary, and its numbers are equal on all ranks.

    Attributes:
        parameters: The smoothness, range, sigma or scale and "noise", whether estimated or given,
            by the law's own names; and "diffusion" if it was estimated.
        standard_errors: Those of the estimated ones, from the likelihood's information.
        trend: The factor of each function of the trend.
        log_likelihood: At the maximum, as a float with the attribute `error`.
        converged: Whether the search did.
        notes: The warnings that the fit gave.
    """

    def __init__(self, family: Family, data: Data, trend: Any, outcome: Outcome) -> None:
        likelihood, coordinates, (u, score, converged, _), error, _ = outcome
        self._family, self._data, self._shapes = family, data, BuiltGeometry([family.V.mesh])
        self._found: Findings = findings(family, data, outcome)
        given = {
            name: family.fixed[name]
            for name in (family.smoothness, family.reach, family.amplitude)
            if name in family.fixed
        }
        self.parameters: dict[str, Any] = given | self._found.estimates
        if data.noise is not None:
            alike = np.all(data.noise == data.noise[0])
            self.parameters["noise"] = float(data.noise[0]) if alike else data.noise.copy()
        self.standard_errors: dict[str, Any] = dict(self._found.errors)
        self.trend, trend_errors = on_root(family.comm, lambda: likelihood.factors(score))
        self.log_likelihood = LogLikelihood(score.value, error)
        self.converged, self.notes = converged, list(self._found.notes)
        self._left_out, self._share = likelihood.left_out(score), float(u[-1])
        self._variances = np.broadcast_to(self.parameters["noise"] ** 2, len(data.x)).copy()
        self._missed = u[-1] * coordinates.missed(u)
        self._crowding = partial(coordinates.crowding, u)
        factors, terms = [1.0, *self.trend.tolist()], [family.fixed.get("mean", 0.0), *trend]
        self._mean: Any = Combination(factors, [data.mean, *data.functions])
        if all(map(checks.is_number, terms)):
            self._mean = float(np.dot(factors, terms))
        self._text = summary(family, data, outcome, self._found, (self.trend, trend_errors))
        if not all(isinstance(x, str | int | float | Method) for x in family.fixed.values()):
            _ = self.prior  # before the user can change an argument

    def __repr__(self) -> str:
        return self._text

    @cached_property
    def prior(self) -> Field:
        """The fitted law, with the trend in its mean. Collective: it is built at its first use."""
        return self._law()

    @cached_property
    def posterior(self) -> Field:
        """The prior given the observations, with the trend's uncertainty. Collective likewise.

        What the mesh misses at a point counts as an error of that observation, beside the noise.
        """
        data = self._data
        if data.values.shape[1] > 1:
            raise ValueError(
                "Each replicate has a posterior of its own. For replicate k, give these "
                "parameters to another fit: fit(law, V, points, values[:, k], **parameters)."
            )
        values = np.ma.masked_array(data.values, ~data.seen)
        noise = np.sqrt(self._variances + self._missed * self._crowding())
        with self._law() if sampler_of(self.prior).destroyed else nullcontext(self.prior) as prior:
            return prior.condition(data.x, values, noise=noise, trend=data.functions)

    def leave_one_out(self) -> Prediction:
        """Each value as all the others predict it, with the fitted parameters. Not collective.

        Returns:
            The named tuple (mean, std), with a row for each point. `std` includes the noise, so
            (values - mean) / std should look standard normal. Masked values get NaN.
        """
        columns = slice(None) if self._data.values.shape[1] > 1 else 0
        return Prediction.of(*(np.array(x[:, columns]) for x in self._left_out))

    def _law(self) -> Field:
        self._shapes.require_unmoved("the fit")
        estimates = {name: x for name, x in self._found.estimates.items() if name != "noise"}
        arguments = self._family.fixed | estimates | {"mean": self._mean}
        return self._family.law(self._family.V, **arguments)


def missed_share(fit: Fit) -> float:
    """The share of the variance that the mesh misses which the data asked for."""
    return fit._share


def residuals_at(fit: Fit, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some values less their least-squares trend, and on rank 0 their covariance. Collective."""
    data, function = fit._data, sampler_of(fit.prior).view.function
    errors = (fit._variances + fit._missed)[rows]
    A = Product(read_points(function, data.x[rows]).matrix, function.source)
    K = covariance_matrix(A, np.sqrt(errors))[0]
    axes = data.trend[rows] @ span_of(data.trend[rows], np.empty((len(rows), 0))).mixing
    projector = np.eye(len(rows)) - axes @ axes.T
    K = projector @ (K + np.diag(errors)) @ projector if A.rows else K
    return projector @ data.residuals[rows], K
