"""Averages, gradients and other linear functionals of a field, as users give them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from dolfinx_riesz._runtime.arrays import as_floats, as_sparse
from dolfinx_riesz._runtime.collective import bulky, collective, require_same, total
from dolfinx_riesz._runtime.failure import end_job_if_uncaught, together
from dolfinx_riesz.discretization.linear_forms import assemble_loads
from dolfinx_riesz.discretization.matrices import row_starts
from dolfinx_riesz.discretization.sites import require_same_ranks
from dolfinx_riesz.fields.moment_output import output_into
from dolfinx_riesz.fields.observing.supports import FormWeights, Supports
from dolfinx_riesz.geometry.cells import diameter
from dolfinx_riesz.geometry.points import as_points, name_rows


class Functionals:
    """Linear functionals of a field: averages over blocks, screens or tracks, or gradients.

    They may stand wherever points are observed or predicted. Make them with `from_points` or
    `from_forms`; `len` gives their number.
    """

    def __init__(
        self, _points: np.ndarray, _weights: sparse.csr_array, _forms: Supports | None
    ) -> None:
        self._points, self._weights, self._forms = _points, _weights, _forms

    def __len__(self) -> int:
        return int(self._weights.shape[0])

    def __repr__(self) -> str:
        source = "forms" if self._forms else f"{self._weights.shape[1]:,} points"
        return f"<{len(self):,} functional{'s' * (len(self) != 1)} from {source}>"

    @classmethod
    def from_points(cls, points: Any, weights: Any) -> Functionals:
        """Functional i is Σ_j weights[i, j] · X(points[j]). Not collective.

        Of a blocked field, it is taken for each component.

        Args:
            points: A row of coordinates for each point.
            weights: A dense or sparse matrix, with a row for each functional and a column for each
                point. An average has weights that add up to 1, and a gradient is a difference of
                two close points over their distance.
        """
        x = np.atleast_1d(as_floats("points", points, "an array of coordinates"))
        matrix = as_sparse("weights", weights)
        one_point = x.ndim == 1 and matrix.shape[1] == 1
        if matrix.shape[1] != len(x) and not one_point:
            raise ValueError(
                f"weights has shape {matrix.shape}, but points has {x.shape}. Give a row for each "
                "functional, and a column for each point."
            )
        if len(empty := np.flatnonzero(np.diff(matrix.indptr) == 0)):
            raise ValueError(f"weights is 0 in all of {name_rows(empty)}. Drop those functionals.")
        return cls(x, matrix, None)

    @classmethod
    def from_forms(cls, forms: Iterable[ufl.Form]) -> Functionals:
        """Functional i is `forms[i]`, with the field in place of the test function.

        Collective, with the same forms on every rank. They are assembled at once, so later changes
        to their coefficients do not count. They act on the field as the mesh has it, and rank 0
        holds their nonzero entries.

        Args:
            forms: Linear UFL forms in one test function of the field's space, such as
                `v / area * dx(tag)`. Forms that differ only in floats and tags share a kernel.
        """
        listed = [forms] if isinstance(forms, ufl.Form) else list(forms)
        domains = [form.ufl_domain() for form in listed if isinstance(form, ufl.Form)]
        comm = domains[0].ufl_cargo().comm if domains else MPI.COMM_SELF
        try:
            with together(comm, "Functionals.from_forms"):
                supports = _assembled(comm, listed)
        except (TypeError, ValueError) as error:
            if not domains:  # Without a mesh this rank cannot tell others, which may have forms.
                end_job_if_uncaught(error)
            raise
        return cls(np.empty((0, 3)), sparse.csr_array((len(listed), 0)), supports)

    def _supports(self, mesh: Mesh, shape: tuple[int, ...]) -> Supports:
        if self._forms:
            W = self._forms.forms[0].output.V
            require_same_ranks(mesh, W.mesh, "The forms' test function")
            if W.value_shape != shape:
                raise ValueError(
                    f"The forms' test function has the value shape {W.value_shape}, but the field "
                    f"has {shape}. Take it from the field's function_space."
                )
            return self._forms
        x, weights = as_points(mesh, self._points), self._weights
        require_same(mesh.comm, weights=np.r_[weights.data, weights.indices, weights.indptr])
        if len(x) != weights.shape[1]:
            raise ValueError(
                f"weights has {weights.shape[1]} columns for {len(x)} points. Give one for each."
            )
        return Supports(x, weights, (), *_extents(MPI.COMM_SELF, weights, x, diameter(mesh)), False)


def check_supports(mesh: Mesh, shape: tuple[int, ...], points: Any) -> Supports:
    """A user's points or `Functionals`, for a field with that value shape. Collective."""
    require_same(mesh.comm, points=repr(points) if isinstance(points, Functionals) else "points")
    if isinstance(points, Functionals):
        return points._supports(mesh, shape)
    return Supports.of_points(as_points(mesh, points))


def _test_space(forms: list[Any]) -> fem.FunctionSpace:
    if not forms:
        raise ValueError("forms is empty. Give at least one, and the same ones on every rank.")
    spaces = []
    for k, form in enumerate(forms):
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
            raise TypeError(
                f"forms[{k}] must be a linear UFL form in a test function, such as v * dx(1). "
                "Do not compile it."
            )
        spaces.append(form.arguments()[0].ufl_function_space())
        if spaces[k] is not spaces[0] and spaces[k] != spaces[0]:
            raise ValueError(f"forms[{k}] has another space than forms[0]. Use one test function.")
    return spaces[0]


def _assembled(comm: MPI.Comm, forms: list[ufl.Form]) -> Supports:
    with collective(comm):
        V = _test_space(forms)
    require_same(comm, **{"The number of forms": len(forms)})
    output = output_into(V, "The forms' space")
    rows = [sparse.csr_array(output.loads_of(b).reshape(1, -1)) for b in assemble_loads(V, forms)]
    local = sparse.csr_array(sparse.vstack(rows))
    magnitudes = total(comm, abs(local).sum(axis=1))
    with collective(comm):
        for k in np.flatnonzero(~(np.isfinite(magnitudes) & (magnitudes > 0)))[:1]:
            raise ValueError(
                f"forms[{k}] is {'0' if magnitudes[k] == 0 else 'not finite'} for every field. "
                "Check its coefficients, and that its measure has subdomain_data with its tag."
            )
    x = np.tile(output.sites.x, (output.count, 1))
    shape, pieces = (len(forms), row_starts(comm, len(x))[-1]), bulky(comm).gather(local)
    matrix = sparse.csr_array(sparse.hstack(pieces) if pieces else shape)
    extents = _extents(comm, local, x, diameter(V.mesh))
    none = sparse.csr_array((len(forms), 0))
    return Supports(x[:0], none, (FormWeights(output, matrix),), *extents, False)


def _extents(
    comm: MPI.Comm, weights: sparse.csr_array, x: np.ndarray, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """The centres and sizes of functionals whose columns the ranks share."""
    absolute, entries = abs(weights), weights.tocoo()
    centres = total(comm, absolute @ x) / total(comm, absolute.sum(axis=1))[:, None]
    moments = np.abs(entries.data) * np.linalg.norm(x[entries.col] - centres[entries.row], axis=1)
    spreads = total(comm, np.bincount(entries.row, moments, len(centres)).astype(float))
    sizes = np.abs(total(comm, weights.sum(axis=1))) + spreads / length
    return centres, np.where(sizes > 0, sizes, 1)
