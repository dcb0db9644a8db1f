"""Notice a field on facets that a space of the parent mesh cannot see. Collective throughout."""

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.sites import Sites, is_submesh
from dolfinx_riesz.fields.random_function import RandomFunction, Reading


def unseen_facets(
    function: RandomFunction, reading: Reading, sites: Sites, space: str, field: str
) -> str | None:
    """A message if the function lies on facets or edges of the sites' mesh, and no site does.

    `space` and `field` are their names for the user.
    """
    if sites.space is None:
        return None
    parent = sites.space.mesh
    lower = [mesh for mesh in function.meshes if mesh.topology.dim < parent.topology.dim]
    if not lower or total(sites.comm, reading.inside.sum() + reading.matrix.matrix.nnz):
        return None
    if not any(is_submesh(mesh, parent) for mesh in lower):
        return None
    return (
        f"{space} has no point on the facets or edges where {field} lies, as is usual for DG0 and "
        "quadrature spaces, so it gets none of that randomness. Use a Lagrange or DG space of "
        "degree 1 or more on the parent mesh, or any space on the submesh itself."
    )


def require_facets_seen(
    function: RandomFunction, reading: Reading, sites: Sites, space: str, field: str = "the field"
) -> None:
    """Raise ValueError with the message of `unseen_facets`, if there is one."""
    if message := unseen_facets(function, reading, sites, space, field):
        raise ValueError(message)
