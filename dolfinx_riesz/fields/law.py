"""Put a law together."""

import numpy as np

from dolfinx_riesz.discretization.profiles import Profile
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import Affine, Nodal, RandomFunction
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.composed import Product


def law(
    source: RandomMap,
    output: Output,
    scale: Profile,
    mean: Profile,
    levels: tuple[np.ndarray, int] | None = None,
    factor: float = 1.0,
) -> RandomFunction:
    """The finite element function with the nodal values mean + factor · scale · source."""
    scaling = SparseMap.identity(source.comm, source.rows).scaled(
        factor * scale.at(output.sites)[0]
    )
    nodal = Nodal(Product(scaling, source), output.space, output.count, levels)
    return Affine(nodal, Profile(output.space, "scale", 1.0), mean)
