"""Samples of what a truncated series of modes leaves out."""

from itertools import count
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.methods.cim import CIM

_FIRST_SEED = 100
# One block for each map, so that conditioning it again sets up no solvers.
_KEPT: WeakKeyDictionary[OperatorMap, np.ndarray] = WeakKeyDictionary()


def is_truncated(A: RandomMap) -> bool:
    """Whether a map is a series that lacks some of its modes. Not collective."""
    if not isinstance(A, OperatorMap) or A.spectral is None:
        return False
    return len(A.spectral.values) < A.pencil.size - A.pencil.means.count


def dropped_blocks(A: OperatorMap, blocks: int) -> list[np.ndarray]:
    """Samples of the other modes at the free nodes, by a `CIM` for the purpose. Collective."""
    pencil, power, found = A.pencil, A.spectral, []
    assert power is not None
    full = CIM().set_up_beside(A.solvers(), A.s, A.anchors)
    for seed in range(_FIRST_SEED, _FIRST_SEED + blocks):
        b = pencil.probes(LANES, seed) * np.sqrt(pencil.mass_unit)
        found.append(full.apply(b - pencil.true_mass(power.vectors @ power.analyse(b))).copy())
    full.destroy()
    return found


def dropped_samples(A: RandomMap) -> np.ndarray:
    """A block of what the truncated series within any map would add to its rows. Collective."""
    uses = count()

    def of(A: RandomMap) -> np.ndarray:
        if isinstance(A, Product):
            return A.outer.apply(of(A.inner))
        if isinstance(A, OperatorMap) and is_truncated(A):
            if A not in _KEPT:
                _KEPT[A] = A.pencil.extend(dropped_blocks(A, 1)[0])
            return np.roll(_KEPT[A], next(uses), axis=1)  # Each use is independent of the others.
        # The rows of any other map begin with those of its parts.
        own = np.zeros((A.rows - sum(part.rows for part in A.parts), LANES))
        return np.vstack([*map(of, A.parts), own])

    return of(A)
