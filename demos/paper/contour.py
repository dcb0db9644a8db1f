"""The contour integral method on the Dirichlet unit square: its convergence and its cost."""

from functools import cache
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse.linalg import eigsh

import dolfinx_riesz as dr

from .common import COMM, Run, largest, panels, unit_square

CELLS = (11, 22, 44, 88)


@cache
def condition_number(cells: int) -> float:
    """λ_max / λ_min of `L ψ = λ M ψ`. The matrices are small, so each rank has its own."""
    V = unit_square(cells, MPI.COMM_SELF)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    free = np.all(np.abs(V.tabulate_dof_coordinates()[:, :2] - 0.5) < 0.5 - 0.5 / cells, axis=1)
    L, M = (
        fem.assemble_matrix(fem.form(a * ufl.dx)).to_scipy().real[free][:, free].tocsc()
        for a in (ufl.inner(ufl.grad(u), ufl.grad(v)), ufl.inner(u, v))
    )
    # No eigenvalue of a triangle of this mesh exceeds 36 / h², so none of the mesh does.
    lowest, highest = (eigsh(L, 1, M, sigma=s, tol=1e-8)[0][0] for s in (0, 36 * cells**2))
    return float(highest / lowest)


def path(V: fem.FunctionSpace, hurst: float, method, seed: int) -> np.ndarray:
    """One sample. A seed gives the same one under every method."""
    with dr.RieszField(V, hurst, bcs=[dr.Dirichlet()], method=method) as field:
        return field.sample(seed).x.array


def relative_error(x: np.ndarray, reference: np.ndarray) -> float:
    """The error in the maximum norm."""
    return largest(x - reference) / largest(reference)


def convergence(run: Run) -> dict:
    """The error of the CIM against its number of nodes, on four meshes."""
    hursts = (0.25,) if run.quick else (0.25, 0.5, 0.75)
    nodes = {"conformal": (5, 10, 15, 20, 30, 40), "rational": (2, 4, 6, 8, 10, 12)}
    exact = dr.CIM(quadrature="conformal", nodes=50)  # It has converged to rounding error.
    if run.quick:
        nodes, exact = {"conformal": (3, 9), "rational": (3, 9)}, dr.CIM(tol=1e-10)
    figure, axes = panels(len(CELLS), size=(3.8, 3.9))
    meshes = []
    for ax, cells in zip(axes, CELLS, strict=True):
        V, errors = unit_square(cells), {rule: {} for rule in nodes}
        for colour, hurst in enumerate(hursts):
            reference = path(V, hurst, exact, run.seed)
            for rule, style in (("conformal", "o-"), ("rational", "s--")):
                methods = [dr.CIM(quadrature=rule, nodes=n) for n in nodes[rule]]
                found = [relative_error(path(V, hurst, m, run.seed), reference) for m in methods]
                ax.semilogy(nodes[rule], found, f"C{colour}{style}", label=f"{rule}, H = {hurst}")
                errors[rule][hurst] = found
        kappa = condition_number(cells)
        ax.set(title=f"{(cells + 1) ** 2} nodes, κ = {kappa:.0f}", xlabel="Quadrature nodes")
        ax.set_ylim(1e-16, 1)
        meshes.append({"cells": cells, "condition_number": kappa, "errors": errors})
    axes[0].set_ylabel("Relative error in the maximum norm")
    axes[0].legend(fontsize="small")
    run.save(figure)
    return {"nodes": nodes, "meshes": meshes}


def table(run: Run) -> dict:
    """The time for one sample by the CIM and by the full eigendecomposition."""
    methods = {
        "conformal": dr.CIM(quadrature="conformal", nodes=40),
        "rational": dr.CIM(tol=1e-10),
        "eig": dr.Spectral("all"),
    }
    for method in methods.values():  # Compile the forms and kernels before the clock runs.
        path(unit_square(4), 0.25, method, run.seed)
    rows = []
    for cells in CELLS[:2] if run.quick else CELLS:
        V, paths = unit_square(cells), {}
        row = {"nodes": (cells + 1) ** 2, "condition_number": condition_number(cells)}
        for name, method in methods.items():
            COMM.Barrier()
            start = perf_counter()
            paths[name] = path(V, 0.25, method, run.seed)
            row[f"{name}_seconds"] = COMM.allreduce(perf_counter() - start, MPI.MAX)
        for name in ("conformal", "rational"):
            row[f"{name}_difference"] = relative_error(paths[name], paths["eig"])
        rows.append(row)

    headings = ["Nodes", "κ", "Conformal CIM\n40 nodes (s)", "Rational CIM\ntol 1e-10 (s)"]
    headings += ["Eigenpairs\n(s)", "Conformal\nagainst eig", "Rational\nagainst eig"]
    formats = ["d", ".0f", ".2f", ".2f", ".2f", ".1e", ".1e"]
    text = [list(map(format, row.values(), formats)) for row in rows]
    figure, ax = panels(1, size=(9, 2.4))
    ax.table(text, colLabels=headings, cellLoc="center", bbox=(0, 0, 1, 1))
    ax.set_axis_off()
    run.save(figure)
    return {"rows": rows}
