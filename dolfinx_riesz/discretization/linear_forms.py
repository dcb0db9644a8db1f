"""Assemble many linear forms that differ only in their numbers and their subdomains.

DOLFINx would compile each of them anew, which takes most of a second.
"""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_riesz._runtime.form_cache import compile_form
from dolfinx_riesz.discretization.spaces import blank_vector


def assemble_loads(V: fem.FunctionSpace, forms: list[ufl.Form]) -> Iterator[np.ndarray]:
    """For each form, its values at the owned unknowns of V. Each step is collective."""
    vector, owned = blank_vector(V), V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    for form in forms:
        vector.array[:] = 0
        for integral in form.integrals():
            fem.assemble_vector(vector.array, compile_form(_generic(V.mesh, integral)))
        vector.scatter_reverse(la.InsertMode.add)
        yield vector.array[:owned].copy()


def _generic(mesh: Mesh, integral: ufl.Integral) -> ufl.Form:
    """The same integral, with Constants for its numbers, and over the subdomain with the tag 1."""
    nodes = list(ufl.corealg.traversal.unique_pre_traversal(integral.integrand()))
    exponents = {node.ufl_operands[1] for node in nodes if isinstance(node, ufl.classes.Power)}
    constants = {
        node: fem.Constant(mesh, default_scalar_type(node.value()))
        for node in nodes
        if isinstance(node, ufl.classes.FloatValue) and node not in exponents
    }
    tags, number = integral.subdomain_data(), integral.subdomain_id()
    if isinstance(tags, MeshTags) and not isinstance(number, str):
        chosen = np.sort(tags.indices[np.isin(tags.values, number)])
        tags = meshtags(mesh, tags.dim, chosen, np.ones(len(chosen), np.int32))
        integral = integral.reconstruct(subdomain_id=1, subdomain_data=tags)
    return ufl.Form([integral.reconstruct(ufl.replace(integral.integrand(), constants))])
