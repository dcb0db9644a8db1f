"""The region that loose rings bound: a ring in a ring is a hole."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riesz.io.outlines.repair import LARGEST_REPAIR
from dolfinx_riesz.io.outlines.slits import unite
from dolfinx_riesz.io.source import counted


def nest(path: Path, rings: list[Any], metres: float | None, notices: list[str]) -> Any:
    """What an odd number of the rings cover. Each is given as a valid polygon."""
    import shapely

    tree = shapely.STRtree(rings)
    within, crossing = tree.query(rings, "within"), tree.query(rings, "overlaps")
    first, second = tree.geometries[crossing]
    shares = shapely.area(shapely.intersection(first, second)) / shapely.area(first)
    inside = np.c_[within[:, within[0] != within[1]], crossing[:, shares > 1 - LARGEST_REPAIR]]
    pairs = set(map(tuple, inside.T.tolist()))
    partly = crossing[:, (shares > LARGEST_REPAIR) & (shares <= 1 - LARGEST_REPAIR)].T.tolist()
    clashes = [sorted((i, j)) for i, j in partly if (j, i) not in pairs]
    if clashes := sorted(clashes + [[i, j] for i, j in pairs if (j, i) in pairs]):
        raise ValueError(
            f"{path}: rings {clashes[0][0] + 1} and {clashes[0][1] + 1} cross or coincide. A hole "
            "must lie inside its outer ring."
        )
    depths, region = np.bincount(inside[0], minlength=len(rings)), shapely.Polygon()
    for depth in range(depths.max() + 1):
        layer = unite(list(tree.geometries[depths == depth]), metres, notices)
        region = region.difference(layer) if depth % 2 else region.union(layer)
    if len(shares):
        smaller = shapely.area(first) <= shapely.area(second)
        area = np.sum((np.minimum(shares, 1 - shares) * shapely.area(first))[smaller])
        notices.append(
            f"trimmed {counted(len(shares) // 2, 'pair')} of rings that cross slightly, which "
            f"changed {100 * area / region.area:.2g}% of the area."
        )
    return region
