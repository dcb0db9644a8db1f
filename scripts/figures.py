"""The figures with which the manual explains a concept. scripts/pictures.py calls `main`.

They are drawn on one rank, and each takes a few seconds.
"""

import warnings
from pathlib import Path

from mpi4py import MPI

import matplotlib
import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_riesz as dr
from dolfinx_riesz.diagnostics import plot

WIDTH = 10  # inches, at 100 pixels each
STYLE = {
    "font.size": 13,
    "axes.titlesize": 14,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
BLUE, RED, GREY = "#2a5db0", "#c23b2e", "#666666"


def linear_space(domain):
    """Continuous linear elements on a mesh."""
    return fem.functionspace(domain, ("Lagrange", 1))


def square(cells):
    """The unit square with so many cells a side."""
    return mesh.create_unit_square(MPI.COMM_SELF, cells, cells)


def panel(ax, function, limits, title=None, cmap=None):
    """Draw a Function without axes or a colour bar."""
    artist = plot(function, ax=ax, limits=limits, title=title, cmap=cmap, colorbar=False)
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    return artist


def middle_line(function):
    """The nodes of a linear Function on the line y = 1/2, and its values there."""
    x, y, _ = function.function_space.tabulate_dof_coordinates().T
    nodes = np.flatnonzero(np.isclose(y, 0.5))
    nodes = nodes[np.argsort(x[nodes])]
    return x[nodes], function.x.array[nodes]


def hurst():
    """One white noise under several Hurst exponents, as a map and along a line."""
    V = linear_space(square(128))
    figure = Figure((WIDTH, 3.9), layout="constrained")
    maps, lines = figure.subplots(2, 4, height_ratios=(2, 1), sharey="row")
    for above, below, H in zip(maps, lines, (0.1, 0.4, 0.7, 1.0), strict=True):
        with dr.RieszField(V, hurst=H) as field:
            X = field.sample(seed=4)
        X.x.array[:] /= X.x.array.std()
        artist = panel(above, X, (-3, 3), f"H = {H:g}")
        above.axhline(0.5, color="black", linewidth=0.8, linestyle="--")
        below.plot(*middle_line(X), color="black", linewidth=1)
        below.set(xlim=(0, 1), xticks=[0, 1])
        below.set_xlabel("x", labelpad=-12)
    lines[0].set_ylabel("Along\nthe line")
    figure.colorbar(artist, cax=maps[-1].inset_axes((1.05, 0, 0.06, 1)), ticks=[-3, 0, 3])
    return figure


def models():
    """A sample of each covariance model in space, beside its correlation or variogram."""
    chosen = {
        "Matern(1, 0.3)": dr.models.Matern(1, 0.3),
        "Gaussian(0.15)": dr.models.Gaussian(0.15),
        "Stable(0.6, 0.15)": dr.models.Stable(0.6, 0.15),
        "Cauchy(0.5, 0.05)": dr.models.Cauchy(0.5, 0.05),
        "PowerLaw(0, 0.5, 0.02)": dr.models.PowerLaw(0, 0.5, 0.02),
        "Brownian(0.5)": dr.models.Brownian(0.5),
    }
    V, r = linear_space(square(80)), np.linspace(0, 0.5, 500)
    figure = Figure((WIDTH, 6.9), layout="constrained")
    for part, (name, model) in zip(figure.subfigures(3, 2).flat, chosen.items(), strict=True):
        left, right = part.subplots(1, 2)
        part.suptitle(name, family="monospace", weight="bold", size=14)
        if isinstance(model, dr.models.Brownian):
            field = dr.FreeSpaceField(V, model, sigma=2, origin=(0.5, 0.5))
            right.plot(r, 2**2 * r ** (2 * model.hurst) / 2, color=RED, linewidth=2.5)
            right.set_ylabel("Variogram")
        else:
            field = dr.FreeSpaceField(V, model)
            right.plot(r, model(r), color=BLUE, linewidth=2.5, clip_on=False)
            right.set_ylabel("Correlation")
        panel(left, field.sample(seed=3), (-3, 3))
        right.set(xlim=(0, 0.5), ylim=(0, 1), yticks=[0, 1])
        right.set_xticks([0, 0.5], ["0", "0.5"])
        right.set_xlabel("Distance", labelpad=-12)
    return figure


def basin():
    """A square basin with a barrier from its lower side, and a narrow arm on its right."""
    box = square(100)
    cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(box, 2, cells).T
    barrier = (abs(x - 0.35) < 0.02) & (y < 0.7)
    arm = (abs(y - 0.83) < 0.03) | (abs(x - 0.97) < 0.03) & (y < 0.86)
    return mesh.create_submesh(box, 2, cells[~barrier & ((x < 0.75) | arm)])[0]


def walls():
    """The deviation, and the correlation with one point, under each kind of wall."""
    V, point, law = linear_space(basin()), (0.27, 0.3), (1, 0.5)
    with warnings.catch_warnings():
        # The figure is there to show the effects of walls that this warning reports.
        warnings.filterwarnings("ignore", "This Matérn field misses")
        fields = {
            f'walls="{kind}"': dr.MaternField(V, *law, walls=kind)
            for kind in ("robin", "reflecting", "open")
        }
    fields["FreeSpaceField"] = dr.FreeSpaceField(V, dr.models.Matern(*law))
    node = np.linalg.norm(V.tabulate_dof_coordinates()[:, :2] - point, axis=1).argmin()
    figure = Figure((WIDTH, 5.2), layout="constrained")
    axes = figure.subplots(2, 4)
    for (above, below), (name, field) in zip(axes.T, fields.items(), strict=True):
        with field:
            deviation, correlation = field.variance(), field.covariance(point)
        std = deviation.x.array[:] = np.sqrt(deviation.x.array)
        correlation.x.array[:] /= std * std[node]
        upper = panel(above, deviation, (0.75, 1.25), name)
        low, high = f"{std.min():.2f}", f"{std.max():.2f}"
        above.set_xlabel(f"{low} everywhere" if low == high else f"{low} to {high}")
        lower = panel(below, correlation, (0, 1), cmap="magma")
        below.plot(*point, "k+", markersize=9)
    axes[0, 0].set_ylabel("Standard deviation")
    axes[1, 0].set_ylabel("Correlation with +")
    for artist, ticks in ((upper, [0.8, 1, 1.2]), (lower, [0, 0.5, 1])):
        figure.colorbar(artist, cax=artist.axes.inset_axes((1.08, 0, 0.06, 1)), ticks=ticks)
    return figure


def missed():
    """One rough sample on a fine and a coarse mesh, and the variance that each mesh shows."""
    coarse, fine = (
        dr.MaternField(linear_space(square(cells)), nu=0.5, correlation_range=0.25)
        for cells in (16, 128)
    )
    samples = dr.CoupledLevels([coarse, fine]).sample(seed=2)
    figure = Figure((WIDTH, 3.3), layout="constrained")
    *maps, graph = figure.subplots(1, 3, width_ratios=(1, 1, 1.5))
    for ax, X, cells in zip(maps, samples[::-1], (32, 4), strict=True):
        panel(ax, X, (-3, 3), f"{cells} cells to the range")
        ax.plot((0.375, 0.625), (0.5, 0.5), color="black", linewidth=2)

    # A point between two nodes has the variance of their weighted mean.
    line = mesh.create_rectangle(MPI.COMM_SELF, [(0.375, 0.5), (0.625, 0.51)], (256, 1))
    for field, colour in ((fine, BLUE), (coarse, RED)):
        x, variance = middle_line(field.on(linear_space(line)).variance())
        graph.plot(x, variance, color=colour, linewidth=1.5)
    graph.plot(x[::64], variance[::64], "o", color=RED, clip_on=False)
    graph.axhline(1, color="black", linestyle="--", linewidth=1)
    graph.text(0.5, 1.005, "The stated variance", ha="center", va="bottom")
    graph.text(0.5, 0.955, "Fine mesh", color=BLUE, ha="center", va="top")
    graph.text(0.5, 0.72, "Coarse mesh, ● at its nodes", color=RED, ha="center", va="top")
    graph.set(title="Variance along the line", xlim=(0.375, 0.625), ylim=(0.67, 1.05))
    graph.set(xlabel="x", xticks=[0.4, 0.5, 0.6])
    return figure


def posterior():
    """Samples, the mean and the deviation of a field, before and after it is conditioned."""
    points = np.array([(0.15, 0.8), (0.3, 0.65), (0.2, 0.2), (0.5, 0.4), (0.8, 0.2), (0.55, 0.15)])
    values = np.array([1.8, 1.4, -1.7, -0.8, 1.6, 0.3])
    prior = dr.FreeSpaceField(linear_space(square(100)), dr.models.Matern(1.5, 0.5))
    fields = {"Prior": prior, "Posterior": prior.condition(points, values, noise=0.1)}
    figure = Figure((WIDTH, 5.6), layout="constrained")
    axes = figure.subplots(2, 4)
    for row, (name, field) in zip(axes, fields.items(), strict=True):
        for ax, function in zip(row[:3], [*field.samples(2, seed=1), field.mean], strict=True):
            signed = panel(ax, function, (-2.5, 2.5))
        deviation = field.variance()
        deviation.x.array[:] = np.sqrt(deviation.x.array)
        positive = panel(row[3], deviation, (0, 1))
        row[0].set_ylabel(name, size=14)
    for ax, title in zip(
        axes[0], ("A sample", "Another", "Mean", "Standard deviation"), strict=True
    ):
        ax.set_title(title)
    for ax in axes[1, :3]:
        ax.scatter(*points.T, s=70, color=signed.to_rgba(values), edgecolors="black")
    axes[1, 3].scatter(*points.T, s=70, color="none", edgecolors="white")
    figure.colorbar(signed, ax=axes[1, :3], location="bottom", aspect=50)
    figure.colorbar(positive, ax=axes[1, 3], location="bottom", aspect=16, ticks=[0, 0.5, 1])
    return figure


def main(folder):
    """Write each figure into a folder, under the name of its function."""
    with matplotlib.rc_context(STYLE):
        for draw in (hurst, models, walls, missed, posterior):
            draw().savefig(Path(folder) / f"{draw.__name__}.png", dpi=100)
