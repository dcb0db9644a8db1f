"""Point observations as users give them."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime.arrays import as_floats, as_observed
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz.discretization.sites import Sites, sites_on_root
from dolfinx_riesz.fields.random_function import RandomFunction, Reading
from dolfinx_riesz.geometry.points import as_points, name_rows, require_found


class PointData(NamedTuple):
    """Checked observations, equal on all ranks."""

    points: np.ndarray  #: (m, 3)
    values: np.ndarray  #: (m, components)
    error_std: np.ndarray  #: (m, components)
    seen: np.ndarray  #: (m, components), False where a value was masked

    def joined(self, other: "PointData") -> "PointData":
        """These followed by the others."""
        return PointData(*map(np.concatenate, zip(self, other, strict=True)))


def check_observations(
    mesh: Mesh, components: int, points: Any, values: Any, noise: Any
) -> PointData:
    """Check the arguments of `Field.condition`. Collective."""
    x = as_points(mesh, points)
    with collective(mesh.comm):
        if len(x) == 0:
            raise ValueError("points is empty. Give at least one observation.")
        (y, seen), noise = as_observed("values", values), as_floats("noise", noise)
        if y.size != len(x) * components or (y.ndim == 2 and len(y) != len(x)) or y.ndim > 2:
            each = "one value" if components == 1 else f"a row of {components} values"
            raise ValueError(
                f"values has shape {y.shape}. Give {each} for each of {len(x)} points."
            )
        y, seen = y.reshape(len(x), components), seen.reshape(len(x), components)
        if not seen.any():
            raise ValueError("Every entry of values is masked. Give at least one observation.")
        if len(bad := np.flatnonzero(~np.isfinite(y).all(axis=1))):
            raise ValueError(
                f"values holds NaN or infinity in {name_rows(bad)}. Drop or mask those points."
            )
        if noise.shape not in ((), (len(x),), y.shape):
            raise ValueError(
                f"noise has shape {noise.shape}. Give one number, or one for each point."
            )
        where, noise = noise.ndim, np.broadcast_to(noise.T, y.T.shape).T
        if len(bad := np.flatnonzero(~(np.isfinite(noise) & (noise >= 0)).all(axis=1))):
            rows = f" in {name_rows(bad)}" if where else ""
            raise ValueError(
                f"noise is a standard deviation: it must be finite and at least 0{rows}."
            )
    require_same(mesh.comm, values=y, noise=noise, **{"The mask of values": seen})
    used = seen.any(axis=1)
    x[~used] = x[used][0]  # A row keeps its number, but its point need not lie in the mesh.
    return PointData(x, y, noise, seen)


def read_points(
    function: RandomFunction, x: np.ndarray, name: str = "points", sites: Sites | None = None
) -> Reading:
    """The function at points that all ranks share, as rows of rank 0. Collective."""
    comm = function.source.comm
    reading = function.read(sites := sites or sites_on_root(comm, x))
    if not (found := comm.bcast(reading.inside)).all():
        mesh = function.meshes[0]
        require_found(mesh, x, found, name, sites.whereabouts(reading.inside, mesh))
    return reading
