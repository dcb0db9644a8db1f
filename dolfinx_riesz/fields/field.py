"""The public face of every field: it checks arguments, holds a mean and a map, writes Functions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz._runtime.failure import all_succeeded, guarded, prepare_exit
from dolfinx_riesz.discretization.coefficients import as_numbers
from dolfinx_riesz.discretization.philox import check_draw
from dolfinx_riesz.discretization.sites import require_same_ranks
from dolfinx_riesz.discretization.spaces import same_mesh
from dolfinx_riesz.fields.construction import Construction
from dolfinx_riesz.fields.derived.applied import applied
from dolfinx_riesz.fields.derived.normalized import check_budget, normalized
from dolfinx_riesz.fields.derived.posterior import Evidence, conditioned
from dolfinx_riesz.fields.description import Description, show
from dolfinx_riesz.fields.ensemble import check_ensemble, iterate
from dolfinx_riesz.fields.expansion import expanded
from dolfinx_riesz.fields.facet_parts import require_facets_seen
from dolfinx_riesz.fields.in_time import FieldCarrier
from dolfinx_riesz.fields.karhunen_loeve.expansion import Expansion, expand
from dolfinx_riesz.fields.moment_output import output_into
from dolfinx_riesz.fields.observing.held_out import likelihood_of
from dolfinx_riesz.fields.observing.intake import check_observations
from dolfinx_riesz.fields.observing.prediction import Prediction, prediction
from dolfinx_riesz.fields.observing.trend import check_trend
from dolfinx_riesz.fields.operators import (
    covariance_operator,
    noise_map,
    noise_vector,
    precision_operator,
)
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import RandomFunction
from dolfinx_riesz.fields.sampler import Sampler
from dolfinx_riesz.fields.statistics import Variance, covariance_function, variance_function
from dolfinx_riesz.fields.view import Batch
from dolfinx_riesz.geometry.points import as_point
from dolfinx_riesz.kriging.conditioned import observation_count
from dolfinx_riesz.kriging.likelihood import LogLikelihood
from dolfinx_riesz.processes.process import Process


class Field:
    """A Gaussian random field: a mean plus a linear map applied to white noise.

    This is the type that all laws share. It is not meant to be subclassed outside the package.
    Every method but `info` is collective over the mesh's communicator, and numbers and points
    passed to it must agree on all ranks. One rank alone may print the field or read its attributes.

    A field prints how it was made, and has its law's arguments as read-only attributes.

    If the mesh's coordinates change afterwards, values move with their nodes: every method works as
    if the mesh had stayed, except that `replace` and those that look for a point or another mesh
    in it raise.
    """

    def __init__(
        self,
        function: RandomFunction,
        output: Output,
        description: Description,
        construction: Construction | None = None,
    ) -> None:
        self._V, self._comm, self._description = output.V, output.V.mesh.comm, description
        self._sampler = Sampler(function, output, construction)

    def __repr__(self) -> str:
        return self._description.text

    def __getattr__(self, name: str) -> Any:
        if name not in self._parameters():
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self._parameters()[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._parameters():
            raise AttributeError(
                f"{name} is read-only. A law's field.replace({name}=...) gives a new field."
            )
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._parameters()]

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the field's samples."""
        return self._V

    @property
    def mean(self) -> fem.Function:
        """The expected value, as a new Function. Not collective."""
        return self._sampler.mean()

    @guarded
    def sample(self, seed: int, index: int = 0, *, out: fem.Function | None = None) -> fem.Function:
        """Draw one sample, the same on any number of ranks.

        Collective. A loop that steps evenly through indices or seeds is solved in blocks, like
        `samples`.

        Args:
            seed: Chooses the ensemble: 0 to 2**64 - 1, equal on all ranks.
            index: Chooses the sample within it, likewise.
            out: A Function to fill in place of a new one. It may lie in another space on the
                mesh, and then gets the sample of `on` that space.

        Returns:
            The sample, with its ghosts up to date.
        """
        return self._sampler.sample(check_draw(self._comm, seed, index), out)

    @guarded
    def samples(
        self,
        count: int,
        seed: int,
        *,
        start: int = 0,
        out: fem.Function | None = None,
        progress: bool = False,
    ) -> Iterator[fem.Function]:
        """Iterate over `sample(seed, start)`, ..., `sample(seed, start + count - 1)`.

        The call and each step are collective; `count`, `seed` and `start` must agree on all ranks.

        Args:
            count: The number of samples.
            seed: As in `sample`.
            start: The first index.
            out: A Function that every step overwrites and yields. Without it each sample is new.
            progress: Whether rank 0 shows a progress bar.
        """
        view, ensemble = self._sampler.view_for(out), check_ensemble(self._comm, count, seed, start)
        return iterate(
            self._comm,
            ensemble,
            view.map.block_width,
            lambda draws: Batch(view.function, draws).read(view),
            lambda values: view.output.write(values, out),
            lambda: self._sampler.view,
            progress,
        )

    @guarded
    def karhunen_loeve(self, modes: int | float) -> Expansion:
        """This field as a function of a few normals, by the L² eigenpairs of its covariance.

        Collective; `modes` must agree on all ranks. The same numbers give the same field on any
        number of ranks, and to within the discretisation's error on any mesh of the domain.

        Args:
            modes: How many, or as a float between 0 and 1, the share of the variance to retain.
        """
        return Expansion(self._sampler, *expand(self._sampler, modes))

    @guarded
    def from_coefficients(self, z: Any, *, out: fem.Function | None = None) -> fem.Function:
        """The field for your own coefficients in place of random ones. Under `Spectral` only.

        A Riesz field gives mean + scale · Σ λ_k^(-s) ψ_k z_k. A Matérn field gives
        mean + sigma · τ · Σ λ_k^(-s) ψ_k z_k, with the τ of its equation. A derived field maps
        those as it maps samples, so that standard normal `z` have its law. `karhunen_loeve` serves
        any field, and needs fewer numbers.

        Collective; `z` must agree on all ranks.

        Args:
            z: `info()["coefficients"]` numbers: one for each eigenpair, of each part in turn. For
                a law in a blocked space, a column of them for each component.
            out: As in `sample`.
        """
        view = self._sampler.view_for(out)
        return view.output.write(expanded(view, z), out)

    @guarded
    def covariance(self, point: Any, *, component: int | None = None) -> fem.Function:
        """The function x ↦ Cov(X(x), X(point)), computed rather than sampled.

        Collective; `point` must agree on all ranks and may lie anywhere in the mesh. In a blocked
        space each component holds its covariance with itself, or with the `component` given.
        """
        view = self._sampler.view
        with collective(self._comm):
            if component is not None:
                component = checks.integer("component", component, at_most=view.output.count - 1)
        require_same(self._comm, component=component)
        self._sampler.geometry.require_unmoved("covariance")
        return covariance_function(view, as_point(self._V.mesh, point), component)

    @guarded
    def variance(self, *, samples: int | None = None, seed: int = 0) -> Variance:
        """The variance at each node.

        Collective; the arguments must agree on all ranks. It is computed where that is affordable
        and estimated otherwise, and the result reports its own error.

        Args:
            samples: Estimate the variance at the cost of about this many samples, at least 16,
                even if it could be computed.
            seed: Seeds an estimate, apart from the normals of `sample`.
        """
        with collective(self._comm):
            samples = None if samples is None else checks.integer("samples", samples, at_least=16)
            seed = checks.integer("seed", seed)
        require_same(self._comm, samples=samples, seed=seed)
        with self._sampler.geometry.as_built():
            return variance_function(self._sampler.view, samples, seed)

    @guarded
    def replace(self, /, **changes: Any) -> Self:
        """A new field of this law with some arguments changed, at a fraction of the set-up.

        Collective; the arguments are as in the law's own call. The new field shares with this one
        whatever the change leaves valid, such as matrices and factors. Either may be destroyed
        without harm to the other. Both have their law to `tol`, and a seed gives both one noise.

        Args:
            **changes: Any of the law's arguments but V. The others keep the values that they had
                when they were given, even if a Function among them has changed since.
        """
        _, construction = self._sampler.view, self._sampler.construction
        if construction is None:
            raise TypeError(
                "replace changes the arguments of a law, but this field is derived from others. "
                "Call replace on the law's own field, and derive this one from the result again."
            )
        if self._sampler.geometry.has_moved():
            raise RuntimeError(
                "The mesh's coordinates have changed since this field was built, so replace cannot "
                "keep its matrices. Move the mesh back, or build a new field."
            )
        field = object.__new__(type(self))
        field._build(construction.again(changes))
        return field

    @guarded
    def on(self, W: fem.FunctionSpace) -> Field:
        """The same random function, read at the points of another space.

        Collective. The transfer is built once. `mean`, `sigma` and `scale` are evaluated at W's
        points, so their jumps stay sharp. A rough field has less variance between its nodes than
        at them; `on(W).normalized(pointwise=True)` restores it.

        Args:
            W: A Lagrange, DG or quadrature space with the field's value shape. Its mesh may be
                any that the field's mesh covers, with any partition. It may also be the parent of
                the field's submesh, beyond which the field does not vary. For a submesh of facets,
                W then needs points on them, which DG0 and quadrature spaces lack.
        """
        view, output = self._sampler.view, Output(W)
        require_same_ranks(self._V.mesh, W.mesh, "W")
        if (W.value_shape, output.count) != (self._V.value_shape, view.output.count):
            raise ValueError(
                f"W has the value shape {W.value_shape} with {output.count} values at a point, but "
                f"the field has {self._V.value_shape} with {view.output.count}. Make W to match."
            )
        if not same_mesh(W.mesh, self._V.mesh):
            self._sampler.geometry.require_unmoved("on")
        with self._sampler.geometry.as_built():
            field = Field(view.function, output, self._description.then(f"on({show(W)})"))
            try:
                reading = field._sampler.view.reading
                output.sites.require_inside(reading.inside, view.function.meshes, "the field")
                require_facets_seen(view.function, reading, output.sites, "W")
            except ValueError:
                field.destroy()
                raise
        return field

    @guarded
    def apply(self, operator: Any, W: fem.FunctionSpace) -> Field:
        """The field `operator(X)`, such as a gradient or a curl, interpolated in W.

        Collective. A seed gives the operator of this field's sample, and the mean is mapped too.
        Derivatives are taken within each cell. An unknown of W that several cells share takes the
        mean of their values. It warns if the field is too rough for a derivative.

        Args:
            operator: A function from X to a UFL expression that is linear in X. Its Functions and
                Constants count as they are now.
            W: A Lagrange, DG, quadrature, Raviart-Thomas, BDM or Nédélec space with the shape of
                the expression. It lies on the field's mesh, or on a submesh of its cells or facets.
        """
        view, output = self._sampler.view, output_into(W)
        require_same_ranks(self._V.mesh, W.mesh, "W")
        self._sampler.geometry.require_unmoved("apply")
        description = self._description.then(f"apply({show(operator)}, {show(W)})")
        return Field(applied(view, operator, output), output, description)

    @guarded
    def normalized(
        self, sigma: Any = 1.0, *, pointwise: bool = False, samples: int | None = None
    ) -> Field:
        """This field with its fluctuations rescaled to the standard deviation `sigma`.

        Collective; the arguments must agree on all ranks. The mean stays as it is.

        Args:
            sigma: The square root of the new variance's average over the domain: one number, or
                one for each component. After `apply`, one number gives all components one factor,
                and sets the mean of their variances.
            pointwise: Give every point of the field's space the variance `sigma**2` instead,
                unless it is pinned.
            samples: Estimate the variance at the cost of at most this many samples, at least 100,
                where computing it would take solves. 1,000 leave the deviation within about 3%.
        """
        view = self._sampler.view
        deviations = as_numbers(self._comm, "sigma", sigma, view.output.count, above=0)
        samples = check_budget(self._comm, "samples", samples)
        require_same(self._comm, pointwise=bool(pointwise))
        options = ", pointwise=True" * bool(pointwise) + f", samples={samples}" * bool(samples)
        call = f"normalized({show(sigma)}{options})"
        description = self._description.then(call, sigma=sigma)
        with self._sampler.geometry.as_built():
            return Field(normalized(view, deviations, pointwise, samples), view.output, description)

    @guarded
    def in_time(self, model: Any, *, step: float) -> Process[fem.Function]:
        """This field varying in time, with Cov(X(x, t), X(y, s)) = C(x, y) · model(|t - s|).

        Collective; the arguments must agree on all ranks. The mean does not vary.

        Args:
            model: One of `dr.models`, whose lengths are then times. Under `Brownian` a path starts
                from the mean at t = 0, and an increment over a unit of time has the covariance C.
                `Relaxation` is the one whose covariance is no such product.
            step: The shortest lag that is resolved. At its multiples a stationary path has exactly
                this field's law, and between them it is linear. Halving it leaves those values as
                they are, and adds the ones between.
        """
        view = self._sampler.view
        with self._sampler.geometry.as_built():
            return Process(self._comm, lambda: FieldCarrier(view, self._description), model, step)

    @guarded
    def condition(
        self,
        points: Any,
        values: Any,
        *,
        noise: Any = 0.0,
        unknown_mean: bool | None = None,
        trend: Any = (),
        covariates: Any = None,
        error_covariance: Any = None,
        lower: Any = None,
        upper: Any = None,
        missed_variance: bool = False,
    ) -> Field:
        """This field given observations of it: its mean is the kriging estimate.

        Collective; the arguments must agree on all ranks. Memory grows like the observations plus
        the unknowns. Beyond 5,000 observations, a sample costs some 50 of the prior's.

        Args:
            points: A row of coordinates for each observation, anywhere in the mesh; or
                `Functionals`.
            values: What was observed; for a blocked space, a row of components. A masked entry was
                not observed.
            noise: The standard deviation of the observations' independent errors: one number, one
                for each point, or one for each value. With 0, every sample passes through the data.
            unknown_mean: Add to the mean a constant that is estimated from the data (ordinary
                kriging). It is the default for a pure Neumann Riesz field with no `origin`, in
                which each connected part that holds an observation gets its own constant.
            trend: Coefficients that are each added to the mean with an unknown factor (universal
                kriging): numbers, Functions, UFL expressions or callables of x. Each component has
                factors of its own. Their uncertainty is part of the result.
            covariates: A row for each observation, of quantities that are known only there. Each
                column has an unknown factor, like a function of the trend. Samples are those of
                the field with every covariate at 0.
            error_covariance: A dense or sparse matrix, for errors that add to those of `noise`. In
                a blocked space it holds for each component, or else among all of `values.ravel()`.
            lower: An entry for each value, which is -inf where there is no bound. Where this or
                `upper` is finite, the measurement is known only to lie between the two, and its
                entry in `values` is ignored. The result is then a Gaussian approximation.
            upper: Likewise, with inf where there is none. A detection limit goes here.
            missed_variance: Whether the observations are of the law itself, with the variation
                that the mesh misses between its nodes. Real measurements are. `predict` then counts
                that variation too, and samples pass through exact data only at nodes, if at all.
        """
        with collective(self._comm):
            if unknown_mean not in (None, True, False):
                raise TypeError(f"unknown_mean must be True, False or None, got {unknown_mean!r}.")
        require_same(self._comm, unknown_mean=unknown_mean)
        more = {"covariates": covariates, "error_covariance": error_covariance}
        more |= {"lower": lower, "upper": upper}
        evidence = self._evidence("condition", points, values, noise, trend, missed_variance, more)
        count, view = len(evidence.data.values), self._sampler.view
        missed = ", missed_variance=True" * evidence.missed_variance
        call = f"condition(<{count:,} observation{'s' * (count > 1)}>{missed})"
        function = conditioned(view, evidence._replace(unknown_mean=unknown_mean))
        return Field(function, view.output, self._description.then(call))

    @guarded
    def predict(self, points: Any, *, covariates: Any = None, outside: str = "raise") -> Prediction:
        """The field's mean and standard deviation at points. No observation error is added.

        Collective; the arguments must agree on all ranks, and every rank gets the result. Given
        more than 5,000 observations, `std` at more than 256 points is estimated, to 3%. A field
        that was conditioned without `missed_variance` warns if that makes it much too sure.

        Args:
            points: A row of coordinates for each, or `Functionals`.
            covariates: A row for each point, if the field was conditioned with some. By default 0.
            outside: What a point outside the mesh gets: an error with "raise", or NaN with "nan".
        """
        view = self._sampler.view
        self._sampler.geometry.require_unmoved("predict")
        return prediction(view, points, covariates, outside)

    @guarded
    def log_likelihood(
        self,
        points: Any,
        values: Any,
        *,
        noise: Any = 0.0,
        trend: Any = (),
        seed: int = 0,
        covariates: Any = None,
        error_covariance: Any = None,
        lower: Any = None,
        upper: Any = None,
        missed_variance: bool = False,
    ) -> LogLikelihood:
        """The log-density of observations, at the best factors of the trend and the covariates.

        Collective, with the arguments of `condition` but `unknown_mean`. Where the law leaves a
        constant open, as a pure Neumann Riesz field does, it is the density of orthonormal
        contrasts. Bounds count by their probability, as expectation propagation approximates it.
        A posterior keeps the factors that it has, and `missed_variance` if it has that.

        Returns:
            A float with the attribute `error`. That is 0 up to 10,000 observations. Beyond, the
            result is an estimate that `seed` fixes, and `error` is its standard error.
        """
        seed = check_draw(self._comm, seed, 0)[0]
        more = {"covariates": covariates, "error_covariance": error_covariance}
        more |= {"lower": lower, "upper": upper}
        evidence = self._evidence(
            "log_likelihood", points, values, noise, trend, missed_variance, more
        )
        return likelihood_of(self._sampler.view.function, evidence, seed)

    @guarded
    def noise_map(self) -> PETSc.Mat:
        """The matrix A in X = mean + A ξ, with `mult` and `multTranspose`. Collective.

        Its rows are the owned unknowns of the field's space, and its columns are independent
        standard normals. It is matrix-free, and works until the field is destroyed.
        """
        return noise_map(self._sampler)

    @guarded
    def noise(self, seed: int, index: int = 0) -> PETSc.Vec:
        """The ξ of `sample(seed, index)`, as a new vector for `noise_map`. Collective."""
        return noise_vector(self._sampler, *check_draw(self._comm, seed, index))

    @guarded
    def covariance_operator(self) -> PETSc.Mat:
        """The covariance matrix A Aᵀ of the owned unknowns, matrix-free. Collective."""
        return covariance_operator(self._sampler)

    @guarded
    def precision_operator(self) -> PETSc.Mat:
        """The inverse of the covariance matrix, matrix-free and to `tol`. Collective.

        It exists for Riesz and Matérn fields of constant smoothness, in their own space. It ignores
        what cannot vary: Dirichlet nodes, and the constants of a pure Neumann field.
        """
        return precision_operator(self._sampler)

    def info(self) -> dict[str, Any]:
        """What the method chose and achieved, such as the solver and the shifts. Not collective.

        A derived field reports the field that it came from, or under "parts" each of several.
        """
        A = self._sampler.view.map
        parts = [info for leaf in dict.fromkeys(A.leaves()) if (info := leaf.info())]
        several = {"unknowns": sum(part["unknowns"] for part in parts), "parts": parts}
        counts = {"observations": observation_count(A), "coefficients": A.coefficients}
        return (parts[0] if len(parts) == 1 else several) | {k: n for k, n in counts.items() if n}

    def destroy(self) -> None:
        """Free the solvers. Collective and idempotent.

        Samples stay valid. So do fields derived from this one, which keep the solvers until they
        are destroyed too.
        """
        self._sampler.destroy()

    def __enter__(self) -> Self:
        _ = self._sampler.view
        prepare_exit(self._comm)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        self._sampler.destroy(jointly=all_succeeded(self._comm, error))

    def _build(self, construction: Construction) -> None:
        """Take a law's steps, and end with `Field.__init__`. Every law defines this."""
        raise NotImplementedError

    def _evidence(
        self,
        call: str,
        points: Any,
        values: Any,
        noise: Any,
        trend: Any,
        missed_variance: Any,
        more: dict[str, Any],
    ) -> Evidence:
        output = self._sampler.view.output
        with collective(self._comm):
            if not isinstance(missed_variance, bool | np.bool_):
                raise TypeError(f"missed_variance must be True or False, got {missed_variance!r}.")
        require_same(self._comm, missed_variance=bool(missed_variance))
        self._sampler.geometry.require_unmoved(call)
        data = check_observations(self._V, output.count, points, values, noise, **more)
        return Evidence(data, None, check_trend(output, trend), bool(missed_variance))

    def _parameters(self) -> Mapping[str, Any]:
        description = vars(self).get("_description")  # which a field under construction lacks
        return description.parameters if description else {}


def sampler_of(field: Field) -> Sampler:
    """The inside of a field, for the package's own functions on fields."""
    return field._sampler
