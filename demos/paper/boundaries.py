"""How boundary conditions change a Riesz field, and what they leave alone."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem, mesh
from matplotlib.patches import Circle

import dolfinx_riesz as dr
from dolfinx_riesz.diagnostics import periodogram, plot

from .common import COMM, Run, largest, mark, panels, span, unit_square

HURST = 0.25
POINT = (0.1, 0.9)
CIRCLES = [((0.3, 0.3), 0.15), ((0.72, 0.42), 0.1), ((0.45, 0.75), 0.12)]


def three_fields(cells: int) -> Iterator[tuple[str, dr.Field]]:
    """Neumann; Dirichlet at the top and bottom only; and Dirichlet all round."""
    V = unit_square(cells)
    ends = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    conditions = {"Neumann": [], "Mixed": [dr.Dirichlet(ends)], "Dirichlet": [dr.Dirichlet()]}
    for name, bcs in conditions.items():
        with dr.RieszField(V, HURST, bcs=bcs) as field:
            yield name, field


def samples(run: Run) -> dict:
    """Samples from one seed under three boundary conditions."""
    fields = three_fields(20 if run.quick else 200)
    drawn = {name: field.sample(run.seed) for name, field in fields}
    limits = span(*(X.x.array for X in drawn.values()))
    figure, axes = panels(3)
    results = {}
    for ax, (name, X) in zip(axes, drawn.items(), strict=True):
        plot(X, ax=ax, title=name, limits=limits)
        x, y, _ = X.function_space.tabulate_dof_coordinates().T
        sides = {"left": np.isclose(x, 0), "top": np.isclose(y, 1)}
        results[name] = {side: largest(X.x.array[nodes]) for side, nodes in sides.items()}
    run.save(figure)
    return {"largest_magnitude": results}


def covariances(run: Run) -> dict:
    """The covariance with the point (0.1, 0.9) under the same three."""
    fields = three_fields(20 if run.quick else 200)
    computed = {name: field.covariance(POINT) for name, field in fields}
    figure, axes = panels(3)
    for ax, (name, C) in zip(axes, computed.items(), strict=True):
        plot(C, ax=ax, title=name)
        mark(ax, POINT, "+")
    run.save(figure)
    return {"range": {name: span(C.x.array) for name, C in computed.items()}}


def spectra(run: Run) -> dict:
    """Periodograms and their radial averages under the same three."""
    cells, count = (64, 320) if run.quick else (256, 128)
    figure, (maps, curves) = panels(3, 2)
    alpha, slopes = 2 * HURST + 2, {}
    for ax, (name, field) in zip(maps, three_fields(cells), strict=True):
        spectrum = periodogram(field.samples(count, run.seed))
        slope = spectrum.slope()
        slopes[name] = slope._asdict()
        figure.colorbar(ax.pcolormesh(*spectrum.frequencies, np.log10(spectrum.power.T)), ax=ax)
        ax.set(title=f"{name}: log₁₀ power", xlabel="ξ₁", ylabel="ξ₂", aspect="equal")
        xi, power = spectrum.radial()
        band = (xi >= spectrum.resolved[0]) & (xi <= spectrum.resolved[1])
        law = (2 * np.pi * xi) ** -alpha
        curves[0].loglog(xi, power, label=name)
        curves[1].loglog(xi[band], power[band], label=f"{name}: {slope}")
        curves[2].semilogx(xi, power / law)
    curves[0].loglog(xi, law, "k:", label=f"(2π|ξ|)^{-alpha}")
    curves[2].axvspan(*spectrum.resolved, color="0.9")
    titles = "Radial average", "Resolved frequencies, and slopes", "Ratio to the power law"
    for ax, title in zip(curves, titles, strict=True):
        ax.set(title=title, xlabel="|ξ|")
        ax.tick_params(which="minor", labelbottom=False)
    curves[0].legend()
    curves[1].legend()
    run.save(figure)
    return {"exact_slope": -alpha, "slopes": slopes}


def circles(run: Run) -> dict:
    """A sample that is held at zero on interior circles."""

    def on_circles(x: np.ndarray) -> np.ndarray:
        return np.any([np.isclose(np.hypot(x[0] - a, x[1] - b), r) for (a, b), r in CIRCLES], 0)

    V = fem.functionspace(square_with_circles(0.04 if run.quick else 0.006), ("Lagrange", 1))
    facets = mesh.locate_entities(V.mesh, 1, on_circles)
    with dr.RieszField(V, 0.75, bcs=[dr.Dirichlet(facets)]) as field:
        X = field.sample(run.seed)
    figure, ax = panels(1, size=(6, 5))
    peak = largest(X.x.array)
    plot(X, ax=ax, title="H = 0.75, zero on the circles", cmap="BrBG", limits=(-peak, peak))
    for centre, radius in CIRCLES:
        ax.add_patch(Circle(centre, radius, fill=False, color="red"))
    run.save(figure)
    held = on_circles(V.tabulate_dof_coordinates().T)
    return {"largest_magnitude": {"circles": largest(X.x.array[held]), "everywhere": peak}}


def square_with_circles(cell_size: float) -> mesh.Mesh:
    """A mesh of the unit square whose edges follow the circles."""
    import gmsh
    from portable import plane_mesh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        if COMM.rank == 0:
            occ = gmsh.model.occ
            discs = [(2, occ.addDisk(*centre, 0, r, r)) for centre, r in CIRCLES]
            parts, _ = occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], discs)
            occ.synchronize()
            gmsh.model.addPhysicalGroup(2, [tag for _, tag in parts])
            gmsh.option.setNumber("Mesh.MeshSizeMax", cell_size)
            gmsh.model.mesh.generate(2)
        return plane_mesh(gmsh.model, COMM)
    finally:
        gmsh.finalize()
