"""What a fit gives."""

from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.discretization.coefficients import as_expression
from dolfinx_riesz.fields.field import Field, sampler_of
from dolfinx_riesz.fields.likelihood import LogLikelihood
from dolfinx_riesz.fields.observations import read_points
from dolfinx_riesz.fields.statistics import Prediction
from dolfinx_riesz.fields.trend import span_of
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.family import Family
from dolfinx_riesz.inference.stages import Outcome
from dolfinx_riesz.inference.summary import Findings, findings, summary
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.maps.observed import covariance_matrix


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
        self._family, self._data, self._trend = family, data, tuple(trend)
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
        self._factors, self._left_out = self.trend.copy(), likelihood.left_out(score)
        self._share = coordinates.share(u)
        self._noise = np.sqrt(self.parameters["noise"] ** 2 + self._share * coordinates.missed(u))
        self._text = summary(family, data, outcome, self._found, (self.trend, trend_errors))

    def __repr__(self) -> str:
        return self._text

    @cached_property
    def prior(self) -> Field:
        """The fitted law, with the trend in its mean. Collective: it is built at its first use."""
        estimates = {name: x for name, x in self._found.estimates.items() if name != "noise"}
        arguments = self._family.fixed | estimates | {"mean": self._mean()}
        return self._family.law(self._family.V, **arguments)

    @cached_property
    def posterior(self) -> Field:
        """The prior given the observations, with the trend's uncertainty. Collective likewise.

        What the mesh misses at a point counts as an error of that observation, beside the noise.
        """
        data = self._data
        if data.values.shape[1] > 1:
            raise ValueError(
                "Each replicate has a posterior of its own. For replicate k, use "
                "prior.condition(points, values[:, k], noise=parameters['noise'])."
            )
        values = np.ma.masked_array(data.values, ~data.seen)
        return self.prior.condition(data.x, values, noise=self._noise, trend=self._trend)

    def leave_one_out(self) -> Prediction:
        """Each value as all the others predict it, with the fitted parameters. Not collective.

        Returns:
            The named tuple (mean, std), with a row for each point. `std` includes the noise, so
            (values - mean) / std should look standard normal. Masked values get NaN.
        """
        columns = slice(None) if self._data.values.shape[1] > 1 else 0
        return Prediction.of(*(np.array(x[:, columns]) for x in self._left_out))

    def _mean(self) -> Any:
        """The given mean plus the trend: a number or a callable where the terms allow."""
        terms = [(1.0, self._family.fixed.get("mean", 0.0))]
        terms += zip(self._factors.tolist(), self._trend, strict=True)
        constant = sum(factor * float(f) for factor, f in terms if checks.is_number(f))
        terms = [(factor, f) for factor, f in terms if not checks.is_number(f)]
        if any(hasattr(f, "ufl_shape") or not callable(f) for _, f in terms):
            terms.append((constant, 1.0))
            number = lambda value: as_expression(self._family.space, "trend", value)  # noqa: E731
            return sum(number(factor) * number(f) for factor, f in terms)

        def trend(x: np.ndarray) -> np.ndarray:
            return np.asarray(constant + sum(factor * np.asarray(f(x)) for factor, f in terms))

        return trend if terms else constant


def missed_share(fit: Fit) -> float:
    """The share of the variance that the mesh misses which the data asked for."""
    return fit._share


def residuals_at(fit: Fit, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some values less their least-squares trend, and on rank 0 their covariance. Collective."""
    data, function = fit._data, sampler_of(fit.prior).view.function
    A = Product(read_points(function, data.x[rows]).matrix, function.source)
    K, span = (
        covariance_matrix(A, fit._noise[rows])[0],
        span_of(data.trend[rows], -np.ones_like(rows)),
    )
    axes = data.trend[rows] @ span.mixing
    projector = np.eye(len(rows)) - axes @ axes.T
    K = projector @ (K + np.diag(fit._noise[rows] ** 2)) @ projector if A.rows else K
    return projector @ data.residuals[rows], K
