"""The rings of an outline that is drawn as lines, whose pieces lie in any order and direction."""

from pathlib import Path

import numpy as np

from dolfinx_riesz.io.source import counted

_ROUNDOFF = 1e-7  # of the diagonal: ends that are nearer are one point


def rings_of_lines(path: Path, lines: list[np.ndarray], notices: list[str]) -> list[np.ndarray]:
    """Join the pieces end to end. Raise ValueError where they leave a gap, or branch."""
    import shapely

    lines = [line for line in _with_ends_joined(lines) if np.any(line != line[0])]
    pieces = shapely.normalize([shapely.LineString(line) for line in lines])
    distinct = np.array(list({piece.wkb: piece for piece in pieces}.values()), object)
    if not len(distinct):
        raise ValueError(f"{path}: its lines have no length. Draw the outline again.")
    if twice := len(pieces) - len(distinct):
        notices.append(f"left out {counted(twice, 'line')} that another repeats.")
    # A closed line is a ring already, even where it touches another.
    closed = shapely.is_closed(distinct)
    chains = shapely.get_parts(shapely.line_merge(shapely.MultiLineString([*distinct[~closed]])))
    if not shapely.is_closed(chains).all():
        ends = [shapely.get_coordinates(piece)[[0, -1]] for piece in distinct[~closed]]
        raise _not_closed(path, np.vstack(ends))
    return [shapely.get_coordinates(ring) for ring in (*distinct[closed], *chains)]


def _with_ends_joined(lines: list[np.ndarray]) -> list[np.ndarray]:
    from scipy.spatial import KDTree

    ends, order = np.unique(
        np.vstack([line[[0, -1]] for line in lines]), axis=0, return_inverse=True
    )
    tolerance = _ROUNDOFF * np.linalg.norm(np.ptp(np.vstack(lines), axis=0))
    first = [min(near) for near in KDTree(ends).query_ball_point(ends, tolerance)]
    joined = ends[first][order.ravel()].reshape(-1, 2, 2)
    return [np.vstack([a, line[1:-1], b]) for line, (a, b) in zip(lines, joined, strict=True)]


def _not_closed(path: Path, ends: np.ndarray) -> ValueError:
    places, counts = np.unique(ends, axis=0, return_counts=True)

    def named(place: np.ndarray) -> str:
        return f"({place[0]:.10g}, {place[1]:.10g})"

    if len(loose := places[counts == 1]) < 2 or counts.max() > 2:
        return ValueError(
            f"{path}: {counts.max()} lines meet at {named(places[counts.argmax()])}, so it is not "
            "clear which are the outline. Keep only those, or save the outline as a polygon."
        )
    distances = np.linalg.norm(loose[1:] - loose[0], axis=1)
    return ValueError(
        f"{path}: the lines do not close, and have {len(loose):,} loose ends. There is a gap of "
        f"{distances.min():.3g}, in the file's unit, from {named(loose[0])} to "
        f"{named(loose[1 + distances.argmin()])}. Join the ends. If some lines are no part of the "
        "outline, remove them, or choose the others with where= (--outline-where)."
    )
