"""Compile the kernels into the image, for each level of x86-64 that the builder can run."""

import os
import shutil
import site
import subprocess
import sys
import tempfile
import uuid
from importlib.util import find_spec
from pathlib import Path

import shipped_kernels

HERE = Path(__file__).resolve().parent
# What the demo leaves out: Matérn and free-space fields, solids, multigrid and observations.
MORE = """
from mpi4py import MPI
from dolfinx import fem, mesh
import dolfinx_riesz as dr

V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 12, 12, 12), ("Lagrange", 1))
for method in dr.CIM(solver="batched"), dr.CIM(solver="iterative", shift_groups=1):
    with dr.MaternField(V, 1, 0.8, walls="open", method=method) as field:
        with field.condition([(0.5, 0.5, 0.5)], [1.0], noise=0.1) as posterior:
            dr.lognormal(list(posterior.samples(16, seed=1))[0], 1.0, 0.5)

square = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
for W in V, fem.functionspace(square, ("DG", 1)):
    for model in dr.models.Matern(1, 0.8), dr.models.Brownian(0.3):
        with dr.FreeSpaceField(W, model) as field:
            field.sample(seed=1)
            field.covariance((0.5, 0.5, 0))
            field.variance()
            field.noise(seed=1)
            field.log_likelihood([(0.3, 0.4, 0)], [1.0], noise=0.1)
"""
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "self,sm",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def main():
    """Run a small job for each level, and have every Python select one from now on."""
    # Numba may compare a source's time with its cache's, and an image keeps only whole seconds.
    for file in Path(find_spec("dolfinx_riesz").origin).parent.rglob("*.py"):
        os.utime(file, (int(file.stat().st_mtime),) * 2)
    store = Path(shipped_kernels.STORE)
    store.mkdir()
    demo = HERE.parent / "demos/demo_lake.py", "--cell-size", "20", "--samples", "20"
    with tempfile.TemporaryDirectory() as scratch:
        caches = {"XDG_CACHE_HOME": scratch, "MPLCONFIGDIR": scratch, "OMP_NUM_THREADS": "1"}
        for level in shipped_kernels.levels():
            numba = shipped_kernels.settings(level, str(store / level))
            for ranks, job in (("1", demo), ("2", demo), ("2", ("-c", MORE))):
                command = "mpirun", "-n", ranks, sys.executable, *job
                environment = os.environ | OPEN_MPI | caches | numba
                subprocess.run(command, cwd=scratch, env=environment, check=True)
    (store / "build").write_text(uuid.uuid4().hex[:8])
    packages = Path(site.getsitepackages()[0])
    shutil.copy(HERE / "shipped_kernels.py", packages)
    (packages / "shipped_kernels.pth").write_text("import shipped_kernels as k; k.select()\n")


if __name__ == "__main__":
    main()
