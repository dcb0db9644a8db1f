"""Draw a Function with Matplotlib, which needs no display."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.arrays import as_array
from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.diagnostics.canvas import canvas
from dolfinx_riesz.diagnostics.inputs import check_scalar
from dolfinx_riesz.diagnostics.planes import Plane, checked_plane
from dolfinx_riesz.diagnostics.slicing import gather_cut
from dolfinx_riesz.diagnostics.tessellation import Tessellation, gather_tessellation

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

# A mesh thinner than this in z, relative to its size, is drawn as a plane.
_FLAT = 1e-9
# The brightness of a face seen edge-on: dark enough to show shape, light enough to read colours.
_AMBIENT = 0.6
# Values are signed if they pass zero on each side by this share of their largest magnitude. Less
# is roundoff, or the undershoot of a positive field at a steep front.
_SIGNED = 0.05
# The middle of this diverging map is grey, so a zero does not look like a hole in the mesh.
_DIVERGING, _SEQUENTIAL = "coolwarm", "viridis"


@guarded
def plot(
    function: fem.Function,
    path: str | os.PathLike[str] | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    cmap: str | Colormap | None = None,
    limits: tuple[float, float] | None = None,
    colorbar: bool = True,
    slice: str | tuple[Any, Any] | None = None,
) -> Artist | None:
    """Draw a scalar Function in a notebook, a pyplot figure, a file or an Axes.

    A Function on an interval becomes a graph. A plane, surface or curve is coloured, and so is a
    solid's boundary or a slice through it. Cells that hold NaN or infinity are left blank.

    The colours of a signed field are centred on zero. A field is signed if the values that are
    drawn pass zero on each side by more than 5% of their largest magnitude.

    With neither `path` nor `ax`, a notebook shows the picture inline. Elsewhere it goes on a new
    pyplot figure, which `plt.show()` shows.

    Collective. Rank 0 gathers everything that is drawn. All ranks must pass the same `slice`, and
    of the other options only those of rank 0 count.

    Args:
        function: A scalar Function, or one component, in a Lagrange or DG space. One in a
            quadrature space is drawn as its mean over each cell.
        path: The file to write, in the format of its suffix. Missing folders are made.
        ax: The Axes to draw into; other ranks may pass None. A mesh that is not parallel to the
            x-y plane needs one made with `projection="3d"`, unless it is sliced.
        title: Text above the picture. For a slice the default names the plane.
        cmap: A Matplotlib colour map or its name. The default is "coolwarm" if the limits are
            symmetric about zero, and otherwise "viridis".
        limits: The values at the ends of the colour map, or of a graph's vertical axis. By
            default the colours span the values, symmetrically about zero for a signed field.
        colorbar: Whether to add a colour bar.
        slice: A plane through a solid, to draw flat: "x", "y" or "z" for the one across that axis
            through the middle of the bounding box, a pair such as `("z", 0.3)`, or
            `(point, normal)` with three coordinates each.

    Returns:
        On rank 0 what was drawn, which `Figure.colorbar` accepts unless it is a graph. Elsewhere
        None.
    """
    check_scalar(function, "function", quadrature=True)
    mesh = function.function_space.mesh
    plane = checked_plane(mesh, slice)
    tessellation = gather_tessellation(function) if plane is None else gather_cut(function, plane)
    with collective(mesh.comm):
        if tessellation is None:
            return None
        limits = _checked_limits(limits)
        if plane is not None:
            tessellation = tessellation._replace(x=plane.flat(tessellation.x))
        tessellation = _finite_part(tessellation)
        extent = np.ptp(tessellation.x, axis=0)
        with canvas(ax, path, spatial=bool(extent[2] > _FLAT * extent.max())) as axes:
            if plane is not None:
                _label_slice(axes, plane)
            if mesh.geometry.dim == 1:
                artist = _graph(axes, tessellation, limits)
            else:
                draw = _in_space if axes.name == "3d" else _in_plane
                artist = draw(axes, tessellation, _colours(tessellation, cmap, limits))
                if colorbar:
                    _add_colorbar(axes, artist)
            if title is not None:
                axes.set_title(title)
        return artist


def _checked_limits(limits: Any) -> tuple[float, float] | None:
    if limits is None:
        return None
    if as_array("limits", limits).shape != (2,):
        raise ValueError(f"limits must be a pair (lowest, highest), got {limits!r}.")
    lowest = checks.real("limits[0]", limits[0])
    return lowest, checks.real("limits[1]", limits[1], above=lowest)


def _finite_part(tessellation: Tessellation) -> Tessellation:
    finite = np.isfinite(tessellation.values)
    simplices = tessellation.simplices[finite[tessellation.simplices].all(axis=1)]
    if len(simplices) == 0:
        raise ValueError("function holds NaN or infinity in every cell. Give finite values.")
    return Tessellation(tessellation.x, np.where(finite, tessellation.values, np.nan), simplices)


def _label_slice(ax: Any, plane: Plane) -> None:
    if ax.name == "3d":
        raise ValueError('A slice is drawn flat. Make ax without projection="3d".')
    across, up = plane.labels()
    ax.set(xlabel=across, ylabel=up)
    if not ax.get_title():
        ax.set_title(str(plane))


def _colours(
    tessellation: Tessellation, cmap: Any, limits: tuple[float, float] | None
) -> dict[str, Any]:
    from matplotlib.colors import Normalize

    lowest, highest = limits or _default_limits(tessellation.values)
    if cmap is None:
        cmap = _DIVERGING if lowest == -highest else _SEQUENTIAL
    return {"cmap": cmap, "norm": Normalize(lowest, highest)}


def _default_limits(values: np.ndarray) -> tuple[float, float]:
    lowest, highest = np.nanmin(values), np.nanmax(values)
    size = max(abs(lowest), abs(highest))
    if min(-lowest, highest) > _SIGNED * size:
        return -size, size
    # Stretching the map over a constant's rounding errors would draw them as a pattern.
    margin = 0.1 * (size or 1) if highest - lowest <= 1e-13 * size else 0
    return lowest - margin, highest + margin


def _graph(ax: Any, tessellation: Tessellation, limits: tuple[float, float] | None) -> Any:
    x, values, simplices = tessellation
    ends = np.stack([x[simplices, 0], values[simplices]])
    line = np.pad(ends, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan).reshape(2, -1)
    if limits is not None:
        ax.set_ylim(limits)
    ax.set_xlabel("x")
    return ax.plot(*line, linewidth=1, solid_capstyle="round")[0]


def _in_plane(ax: Any, tessellation: Tessellation, colours: dict[str, Any]) -> Any:
    from matplotlib.collections import LineCollection

    x, values, simplices = tessellation
    ax.set_aspect("equal")
    if simplices.shape[1] == 3:
        ax.margins(0)
        return ax.tripcolor(
            *x.T[:2], values, triangles=simplices, shading="gouraud", rasterized=True, **colours
        )
    lines = LineCollection(list(x[simplices, :2]), linewidth=3, capstyle="round", **colours)
    lines.set_array(values[simplices].mean(axis=1))
    ax.add_collection(lines)
    ax.autoscale_view()
    return lines


def _in_space(ax: Any, tessellation: Tessellation, colours: dict[str, Any]) -> Any:
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    corners = tessellation.x[tessellation.simplices]
    values = tessellation.values[tessellation.simplices].mean(axis=1)
    if corners.shape[1] == 2:
        artist = Line3DCollection(corners, array=values, linewidth=3, capstyle="round", **colours)
    else:
        # Smoothed edges would let the far side show through the seams.
        artist = Poly3DCollection(corners, linewidth=0, antialiased=False, **colours)
        faces = artist.to_rgba(values)
        faces[:, :3] *= _brightness(ax, corners)[:, None]
        artist.set(facecolor=faces, rasterized=True)
    ax.add_collection3d(artist)
    lower, upper = tessellation.x.min(axis=0), tessellation.x.max(axis=0)
    sides = np.maximum(upper - lower, 0.2 * (upper - lower).max())
    spans = (lower + upper)[:, None] / 2 + np.outer(sides, [-0.5, 0.5])
    ax.set(xlim=spans[0], ylim=spans[1], zlim=spans[2], xlabel="x", ylabel="y", zlabel="z")
    ax.set_box_aspect(sides, zoom=0.9)
    ax.locator_params(nbins=3)
    return artist


def _brightness(ax: Any, triangles: np.ndarray) -> np.ndarray:
    """Light from the viewer, alike on both sides, since a mesh's cells are not oriented."""
    up, around = np.radians([ax.elev, ax.azim])
    eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    areas = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)
    return _AMBIENT + (1 - _AMBIENT) * np.minimum(np.abs(normals @ eye) / areas, 1)


def _add_colorbar(ax: Any, artist: Any) -> None:
    if ax.name == "3d":
        ax.figure.colorbar(artist, ax=ax, shrink=0.7)
    else:  # An inset keeps the height of the picture, whatever the shape of the domain.
        ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
