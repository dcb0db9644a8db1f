"""`dolfinx-riesz compile` leaves nothing for later runs to compile."""

from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages

import pytest

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz._runtime.kernel_cache import KernelCache
from dolfinx_riesz.cli.compile import command
from dolfinx_riesz.cli.main import main

pytestmark = pytest.mark.serial
DEMOS = Path(__file__).parents[2] / "demos"

EVERY_PATH = """
from mpi4py import MPI
from dolfinx_riesz.cli.compile.paths import PATHS
for path in PATHS.values():
    path(MPI.COMM_WORLD)
"""
# Sizes, cells and settings that the command does not have.
OTHER_CASES = """
from mpi4py import MPI
from dolfinx import fem, mesh
import dolfinx_riesz as dr
world = MPI.COMM_WORLD
cube = fem.functionspace(mesh.create_unit_cube(world, 24, 24, 24), ("Lagrange", 1))
quadrilaterals = mesh.create_unit_square(world, 50, 50, mesh.CellType.quadrilateral)
square = fem.functionspace(quadrilaterals, ("Lagrange", 2))
for field in (
    dr.MaternField(cube, 0.5, 0.3, method=dr.CIM(solver="iterative", shift_groups=1)),
    dr.FreeSpaceField(cube, dr.models.Gaussian(0.2)),
    dr.RieszField(square, 0.4),
    dr.MaternField(square, 2, 0.2, method=dr.CIM(1e-6)),
):
    with field, field.condition([(0.5, 0.5, 0)], [1.0]) as posterior:
        field.sample(seed=1)
        list(posterior.samples(40, seed=1))
"""
# A script that warms itself up on one rank.
MULTIGRID = """
from mpi4py import MPI
from dolfinx import fem, mesh
import dolfinx_riesz as dr
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 80, 80), ("Lagrange", 1))
for method in dr.CIM(), dr.CIM(solver="iterative", shift_groups=1):
    with dr.RieszField(V, 0.25, method=method) as field:
        field.sample(seed=1)
        list(field.samples(16, seed=1))
"""


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Give the test's programs empty caches. It is called to list the files that match."""
    cache = tmp_path / "cache"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache / "numba"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    return lambda pattern: {file.name: file.stat().st_mtime_ns for file in cache.rglob(pattern)}


def all_kernels():
    """The start of the name of each kernel's files."""
    for found in walk_packages(dr.__path__, "dolfinx_riesz."):
        if not found.name.endswith("__main__"):
            for value in vars(import_module(found.name)).values():
                if isinstance(getattr(value, "_cache", None), KernelCache):
                    yield f"{value.__module__.rpartition('.')[2]}.{value.py_func.__qualname__}"


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_nothing_is_compiled_after_the_command(run_mpi, stored):
    report = run_mpi(2, "-m", "dolfinx_riesz", "compile", timeout=900).stdout
    kernels, forms = stored("*.nbc"), stored("*.so")
    assert f"compiled {len(kernels)} kernels" in report and report.count("multigrid") == 1
    assert {name.partition("-")[0] for name in kernels} == set(all_kernels())
    for ranks in (1, 2):
        run_mpi(ranks, "-c", EVERY_PATH)
        assert stored("*.nbc") == kernels and stored("*.so") == forms
    for ranks in (1, 2):
        run_mpi(ranks, "-c", OTHER_CASES)
        assert stored("*.nbc") == kernels
    run_mpi(2, DEMOS / "demo_lake.py")
    assert stored("*.nbc") == kernels


@pytest.mark.slow
def test_two_ranks_compile_nothing_after_one(run_mpi, stored):
    run_mpi(1, "-c", MULTIGRID)
    kernels = stored("*.nbc")
    run_mpi(2, "-c", MULTIGRID)
    assert stored("*.nbc") == kernels != {}


def test_the_command_reports_and_fails_if_nothing_can_be_kept(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    negated = kernel(lambda x: -x)
    monkeypatch.setattr(command, "PATHS", {"signs": lambda comm: negated(comm.size)})
    assert main(["compile"]) == 0
    said = capsys.readouterr().out
    assert "1 of 1   signs" in said and "compiled 1 kernels" in said
    assert main(["compile", "--quiet"]) == 0 and capsys.readouterr() == ("", "")

    (folder,) = tmp_path.iterdir()
    folder.rename(tmp_path / "moved")
    folder.touch()  # Not even root can write into a file as if it were a folder.
    monkeypatch.setattr(command, "PATHS", {"signs": lambda comm: negated(1j)})
    assert main(["compile"]) == 1 and "NUMBA_CACHE_DIR" in capsys.readouterr().err


@pytest.mark.parametrize("flags, shown", [([], True), (["--quiet"], False)])
def test_quiet_hides_the_notices(flags, shown, monkeypatch, capsys):
    from dolfinx_riesz._runtime.progress import follow_up

    monkeypatch.setenv("DOLFINX_RIESZ_NOTICES", "1")
    monkeypatch.setattr("dolfinx_riesz.cli.sample.run", lambda *_: follow_up("Still at it."))
    assert main(["sample", "mesh.msh", *flags]) == 0
    assert ("Still at it." in capsys.readouterr().err) == shown
