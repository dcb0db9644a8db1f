"""A field for a user's own coefficients, in place of random ones."""

from typing import Any

import numpy as np

from dolfinx_riesz._runtime.arrays import as_floats
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz.fields.view import View


def expanded(view: View, z: Any) -> np.ndarray:
    """Check the argument of `Field.from_coefficients`, and give the values. Collective."""
    function, source = view.function, view.function.source
    if source.coefficients is None:
        raise ValueError(
            "from_coefficients() needs the modes. Build the field, or each field that it is made "
            "of, as a RieszField or MaternField with method=Spectral(n). Any other field takes "
            "a few numbers through karhunen_loeve(n), or all its normals through noise_map()."
        )
    count = source.coefficients
    shape = (count, function.copies)[: 1 + (function.copies > 1)]
    with collective(source.comm):
        z = as_floats("z", z)
        by_component = z.shape[1:] == (function.components,) and z.size == count
        if z.shape != shape and not (by_component and function.components > 1):
            raise ValueError(
                f"z has shape {z.shape} and needs {shape}: this field keeps {count} modes, as "
                'clusters of equal eigenvalues stay whole. See field.info()["coefficients"].'
            )
        if not np.isfinite(z).all():
            raise ValueError("z must be finite. Quantiles of exactly 0 or 1 are a common cause.")
    require_same(source.comm, z=z)
    block = source.expand(z.reshape(count, function.copies, order="F"))
    return view.values(np.split(block, function.copies, axis=1))[0]
