"""The cost of `apply`."""

import ufl
from common import per_sample, space, timed
from dolfinx import fem

import dolfinx_riesz as dr


def operators(mesh, folder):
    """For each task its time, and that of a sample of the field in an ensemble."""
    V, found = space(mesh, folder), {}
    field, gdim = dr.RieszField(V, 1.5), V.mesh.geometry.dim
    cases = {"A gradient in DG0": (ufl.grad, ("DG", 0, (gdim,)))}
    cases["A gradient in Nédélec"] = ufl.grad, ("N1curl", 1)
    sample, small = per_sample(field, 32), dr.RieszField(space("square:8"), 1.5)
    for label, (operator, element) in cases.items():
        W = fem.functionspace(V.mesh, element)
        small.apply(operator, fem.functionspace(small.function_space.mesh, element))  # compiles it
        result, seconds = timed(lambda operator=operator, W=W: field.apply(operator, W))
        found[f"{label}: `apply`"] = seconds, sample
        found[f"{label}: a sample"] = per_sample(result, 32, 1), sample
        result.destroy()
    field.destroy()
    return found
