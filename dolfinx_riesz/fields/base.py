"""What every field can do, written once on top of its map from white noise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.buffers import release_spares, work_array
from dolfinx_riesz._runtime.lanes import LANES, transpose_into
from dolfinx_riesz.discretization.coefficients import Coefficient, nodal_components
from dolfinx_riesz.discretization.evaluation import PointValues
from dolfinx_riesz.discretization.philox import check_draw
from dolfinx_riesz.fields.ensemble import check_ensemble, iterate
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.read_ahead import ReadAhead
from dolfinx_riesz.fields.variance import (
    Variance,
    VarianceEstimate,
    exact_if_small,
    variance_function,
)
from dolfinx_riesz.geometry.points import as_point, locate_inside


class Field(ABC):
    """A Gaussian random field: a mean plus a linear map applied to white noise.

    This is the type that all laws share. It is not meant to be subclassed outside the package.
    Every method is collective over the mesh's communicator, and numbers and points passed to it
    must agree on all ranks.
    """

    # A law implements `_draw` and `_apply_covariance`, on blocks whose rows are the owned nodes of
    # the scalar space `_space`. The other hooks below are optional.

    #: How many samples cost little more than one.
    _block_width = LANES
    #: How many observations the field has been conditioned on.
    _observed = 0

    def __init__(self, V: fem.FunctionSpace | Output, mean: Coefficient = 0.0) -> None:
        self._output = V if isinstance(V, Output) else Output(V)
        self._space = self._output.space
        self._comm = self._space.mesh.comm
        self._mean = nodal_components(self._space, "mean", mean, self._output.V.value_shape)
        self._read_ahead = ReadAhead()
        self._destroyed = False
        self._holders = 1

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space that the field was built on."""
        return self._output.V

    @property
    def mean(self) -> fem.Function:
        """The expected value, as a new Function. Collective."""
        self._require_alive()
        return self._output.new(self._mean, "mean")

    def sample(self, seed: int, index: int = 0, *, out: fem.Function | None = None) -> fem.Function:
        """Draw one sample, the same on any number of ranks.

        Collective. A loop that steps evenly through indices or seeds is solved in blocks, like
        `samples`.

        Args:
            seed: Chooses the ensemble: 0 to 2**64 - 1, equal on all ranks.
            index: Chooses the sample within it, likewise.
            out: A Function to fill in place of a new one. It may lie in another space on the mesh.

        Returns:
            The sample, with its ghosts up to date.
        """
        self._require_alive()
        draw = check_draw(self._comm, seed, index)
        self._output.check(out)
        values = self._read_ahead.get(draw, self._block_width, self._values)
        return self._output.write(values, out)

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
        self._require_alive()
        ensemble = check_ensemble(self._comm, count, seed, start)
        self._output.check(out)
        stream = iterate(
            self._comm, ensemble, self._block_width, self._values, self._require_alive, progress
        )
        return (self._output.write(values, out) for values in stream)

    def covariance(self, point: Any) -> fem.Function:
        """The function x ↦ Cov(X(x), X(point)), computed rather than sampled.

        Collective; `point` must agree on all ranks and may lie anywhere in the mesh. In a blocked
        space each component holds its covariance with itself.
        """
        self._require_alive()
        load = self._point_values(point, "point").loads()
        return self._output.new(self._apply_covariance(load).T, "covariance")

    def variance(self, *, samples: int | None = None, seed: int = 0) -> Variance:
        """The variance at each node.

        Collective; the arguments must agree on all ranks. It is computed where that is affordable
        and estimated otherwise, and the result reports its own error.

        Args:
            samples: Estimate the variance at the cost of about this many samples, at least 16,
                even if it could be computed.
            seed: Seeds an estimate, apart from the noise of `sample`.
        """
        self._require_alive()
        return variance_function(self, samples, seed)

    def normalized(self, sigma: float = 1.0, *, pointwise: bool = False) -> Field:
        """This field with its fluctuations rescaled to the standard deviation `sigma`.

        Collective; the arguments must agree on all ranks. The mean stays as it is.

        Args:
            sigma: The square root of the new variance's average over the domain.
            pointwise: Give every node the variance `sigma**2` instead, unless it is pinned.
        """
        from dolfinx_riesz.fields.normalized import NormalizedField

        self._require_alive()
        return NormalizedField(self, sigma, pointwise)

    def condition(
        self, points: Any, values: Any, *, noise: Any = 0.0, unknown_mean: bool | None = None
    ) -> Field:
        """This field given observations of it: its mean is the kriging estimate.

        Collective; the arguments must agree on all ranks. It costs two samples and a stored vector
        for each observation.

        Args:
            points: A row of coordinates for each observation, anywhere in the mesh.
            values: What was observed; for a blocked space, a row of components.
            noise: The standard deviation of the observations' independent errors: one number, or
                one for each. With 0, every sample passes through the data.
            unknown_mean: Add to the mean a constant that is estimated from the data (ordinary
                kriging). It is the default for a pure Neumann Riesz field with no `origin`, in
                which each connected part that holds an observation gets its own constant.
        """
        from dolfinx_riesz.fields.conditioned import condition

        self._require_alive()
        return condition(self, points, values, noise, unknown_mean)

    def destroy(self) -> None:
        """Free the solvers. Collective and idempotent.

        Samples stay valid. So do fields derived from this one, which keep the solvers until they
        are destroyed too.
        """
        if not self._destroyed:
            self._destroyed = True
            self._read_ahead = ReadAhead()
            self._let_go()
            release_spares()

    def __enter__(self) -> Self:
        self._require_alive()
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    @abstractmethod
    def _draw(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """Centred samples, a column for each row (seed, index). Collective.

        There are at most `LANES` draws, or `_block_width` if that is more.
        """

    @abstractmethod
    def _apply_covariance(self, loads: np.ndarray) -> np.ndarray:
        """The covariance matrix times a block of up to `LANES` columns. Collective."""

    def _from_loads(self, b: np.ndarray, draws: np.ndarray, stream: int) -> np.ndarray:
        """Like `_draw`, from given white-noise loads, which it may overwrite. Collective."""
        raise TypeError(f"A {type(self).__name__} cannot be coupled. Use a Riesz or Matérn field.")

    def _variance(self) -> VarianceEstimate | None:
        """The nodal variances, if there is an affordable way to compute them. Collective."""
        return exact_if_small(self)

    def _tight_variance(self) -> VarianceEstimate | None:
        """The same, accurate enough to bear the subtraction of a nearly equal number."""
        return self._variance()

    def _floating_parts(self) -> tuple[np.ndarray, int] | None:
        """Each node's part and their number, if the law leaves every part's level open."""
        return None

    def _release(self) -> None:  # noqa: B027
        """Free what the law holds, once no derived field needs it. Collective."""

    def _hold(self) -> None:
        self._holders += 1

    def _let_go(self) -> None:
        self._holders -= 1
        if self._holders == 0:
            self._release()

    def _require_alive(self) -> None:
        if self._destroyed:  # on every rank, as `destroy` is collective
            raise RuntimeError(
                "This field has been destroyed, by destroy() or at the end of its `with` block. "
                "Build a new one."
            )

    def _point_values(self, point: Any, name: str) -> PointValues:
        mesh = self._space.mesh
        return PointValues(self._space, locate_inside(mesh, as_point(mesh, point, name), name))

    def _values(self, draws: np.ndarray, loads: list[np.ndarray] | None = None) -> np.ndarray:
        """Samples with their mean: (draws, components, owned nodes). `loads` replace the noise."""
        values = work_array(self._output.components.count, len(draws), self._mean.shape[1])
        for c, rows in enumerate(values):
            block = self._draw(draws, c) if loads is None else self._from_loads(loads[c], draws, c)
            transpose_into(np.ascontiguousarray(block), rows)
        if self._mean.any():
            values += self._mean[:, None]
        return values.transpose(1, 0, 2)
