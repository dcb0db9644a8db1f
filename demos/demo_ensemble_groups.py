"""Split the ranks into groups that each draw part of one ensemble.

A sample depends on its seed and index, not on who computes it. So each group meshes the domain on
its own communicator and takes a range of indices, and any number of groups gives the same ensemble.
Groups never talk until the end, so this scales as far as one group's memory holds the problem.

    mpirun -n 4 python demo_ensemble_groups.py --groups 2
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_riesz as dr


def ensemble(groups, samples, cells, seed=1):
    """∫ exp(X) for each sample, in index order, on every rank."""
    world = MPI.COMM_WORLD
    group = world.rank * groups // world.size
    comm = world.Split(group)
    first, last = (samples * g // groups for g in (group, group + 1))

    V = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))
    X = fem.Function(V)
    quantity = fem.form(ufl.exp(X) * ufl.dx)
    # Every rank adds its cells' part of its group's samples, and one sum collects them all.
    values = np.zeros(samples)
    with dr.RieszField(V, hurst=0.25) as field:
        for index, _ in enumerate(field.samples(last - first, seed, start=first, out=X), first):
            values[index] = fem.assemble_scalar(quantity).real
    comm.Free()
    return world.allreduce(values)


if __name__ == "__main__":
    ranks = MPI.COMM_WORLD.size
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--groups", type=int, default=ranks, help="default: one for each rank")
    parser.add_argument("--samples", type=int, default=256, help="in the whole ensemble")
    parser.add_argument("--cells", type=int, default=128, help="along a side of the square")
    args = parser.parse_args()
    if not 1 <= args.groups <= ranks:
        parser.error(f"--groups must be from 1 to the number of ranks, {ranks}")
    values = ensemble(args.groups, args.samples, args.cells)
    if MPI.COMM_WORLD.rank == 0:
        error = values.std(ddof=1) / np.sqrt(len(values))
        print(f"{args.groups} group(s): E[∫ exp(X)] = {values.mean():.10f} ± {error:.10f}")
