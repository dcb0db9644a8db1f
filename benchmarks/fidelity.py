"""Print the figures of docs/modelling.md: what a mesh misses, and what the remedies cost."""

import warnings

import numpy as np
from common import per_sample, space, timed, warm_up
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_riesz as dr


def variance_at(field, point):
    """The variance at the space's nearest point. One rank."""
    x = field.function_space.tabulate_dof_coordinates()
    nearest = np.linalg.norm(x[:, :2] - point, axis=1).argmin()
    return field.covariance(x[nearest]).x.array[nearest].real


def missed_variance():
    """At the centre of a square of triangles that is five ranges wide."""
    counts = 4, 8, 16, 32
    print("| Cells per range |", " | ".join(map(str, counts)), "|\n" + "|---" * 5 + "|")
    for nu in (0.25, 0.5, 1, 2.5):
        entries = []
        for count in counts:
            V = space(f"square:{5 * count}")
            W = fem.functionspace(V.mesh, ("DG", 0))
            with dr.MaternField(V, nu, 0.2) as field, field.on(W) as cellwise:
                shares = (round(100 * (1 - variance_at(f, 0.5))) for f in (field, cellwise))
                entries.append(" / ".join(f"{share}%" for share in shares))
        print(f"| ν = {nu} |", " | ".join(entries), "|")


def costs():
    """With ν = 1 and a range of 0.3 widths."""
    print(
        "| Mesh | Unknowns: open / Robin walls | Time for a sample: open / Robin walls "
        "| Time for set-up: open / Robin walls "
        "| Robin walls: time to check the field's statistics / time for all other set-up |"
    )
    print("|---" * 5 + "|")
    check = PETSc.Log.Event("RieszCheck")
    for name in ("square:128", "square:400", "cube:16", "cube:32"):
        V, found = space(name), []
        for walls in (None, "open"):
            before = check.getPerfInfo()["time"]
            field, setup = timed(lambda V=V, walls=walls: dr.MaternField(V, 1, 0.3, walls=walls))
            checking = check.getPerfInfo()["time"] - before
            found.append([field.info()["unknowns"], per_sample(field, 32), setup, checking])
            field.destroy()
        ratios = [*np.divide(found[1], found[0])[:3], found[0][3] / (found[0][2] - found[0][3])]
        print(f"| {name} |", " | ".join(f"{ratio:.2f}" for ratio in ratios), "|")


if __name__ == "__main__":
    PETSc.Log.begin()
    warnings.simplefilter("ignore")  # Some of these meshes are too coarse on purpose.
    warm_up(2)
    for name in ("square:8", "cube:3"):
        for walls in (None, "open"):
            dr.MaternField(space(name), 1, 1, walls=walls).sample(0)
    missed_variance()
    costs()
