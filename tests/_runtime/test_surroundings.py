"""What the libraries and the job around a field may do differently."""

import numpy as np
import pytest
from helpers import gather, lagrange, square
from petsc4py import PETSc
from reference import close

import dolfinx_riesz as dr
from dolfinx_riesz._runtime import compat
from dolfinx_riesz.solvers.eigen import choice, inertia, inverted

FOREIGN = {"mat_ignore_zero_entries": None, "mat_type": "dense", "vec_type": "none", "pc_type": "x"}


def normalized_sample(V, method):
    with dr.RieszField(V, 0.5, method=method) as field, field.normalized() as unit:
        return gather(unit.sample(1))


@pytest.mark.parametrize(
    "method",
    [
        dr.CIM(),
        dr.CIM(solver="direct"),
        dr.CIM(solver="iterative"),
        dr.CIM(petsc_options={"pc_type": "gamg"}),
        dr.Spectral(5),
        dr.Spectral(5, petsc_options={"eps_type": "lobpcg"}),
    ],
)
def test_unprefixed_options_are_not_ours(method):
    V, database = lagrange(square(24)), PETSc.Options()
    # Every solver must give the sample of the default one, which is much the quickest here.
    expected = normalized_sample(V, dr.CIM() if isinstance(method, dr.CIM) else method)
    for key, value in FOREIGN.items():
        database[key] = value
    try:
        before = database.getAll()
        close(normalized_sample(V, method), expected, 1e-4)
        assert database.getAll() == before and not compat.option_was_used("mat_type")
    finally:
        for key in FOREIGN:
            del database[key]


@pytest.mark.serial
def test_ensemble_groups_share_their_nodes_memory(run_mpi):
    program = """
from helpers import *
from dolfinx_riesz._runtime.memory import free_memory
whole, part = (free_memory(comm).node for comm in (COMM, COMM.Split(COMM.rank // 2)))
assert abs(part / whole - (2 if COMM.rank < 2 else 1) / 3) < 0.05, (part, whole)
"""
    run_mpi(3, "-c", program)


@pytest.mark.serial
def test_ulimit_binds_each_process_and_not_the_node(run_mpi):
    program = """
import resource, pytest
from helpers import *
import dolfinx_riesz as dr
from dolfinx_riesz._runtime.memory import free_memory
V, before = lagrange(mesh.create_unit_cube(COMM, 40, 40, 40)), free_memory(COMM)
size = 1024 * int(open("/proc/self/status").read().split("VmSize:")[1].split()[0])
resource.setrlimit(resource.RLIMIT_AS, (size + 700_000_000, resource.RLIM_INFINITY))
after = free_memory(COMM)
assert after.node > 0.9 * before.node and 6e8 < after.process <= 7e8
with pytest.raises(MemoryError, match="on one rank.*ulimit"):
    dr.RieszField(V, 0.5, method=dr.CIM(1e-9, solver="batched"))
"""
    run_mpi(2, "-c", program)


@pytest.mark.serial
def test_h5py_can_be_imported_afterwards(run_mpi):
    program = """
import dolfinx_riesz, h5py
with h5py.File("a.h5", "w") as file:
    file["x"] = [1.5, 2.5]
with h5py.File("a.h5") as file:
    assert file["x"][1] == 2.5
"""
    run_mpi(1, "-c", program)


def test_single_precision_is_refused(monkeypatch):
    V = lagrange(square(3))
    monkeypatch.setattr(PETSc, "RealType", np.float32)
    with pytest.raises(ValueError, match="PETSc computes in float32"):
        dr.RieszField(V, 0.5)


@pytest.mark.parametrize("fault", ["no MUMPS", "no factor"])
def test_modes_are_checked_without_a_count_of_pivots(monkeypatch, fault):
    V = lagrange(square(16))
    expected = dr.RieszField(V, 0.5, method=dr.Spectral("all")).eigenpairs()[0]
    monkeypatch.delattr(inertia.ShiftedFactor, "count_below")
    if fault == "no factor":
        monkeypatch.setattr(inertia.ShiftedFactor, "move_to", lambda *_: False)
    else:
        for module in (choice, inverted):
            monkeypatch.setattr(module, "HAS_MUMPS", False)
            monkeypatch.setattr(module, "COUNTS_MODES", False)
    found = dr.RieszField(V, 0.5, method=dr.Spectral(9)).eigenpairs()[0]
    np.testing.assert_allclose(found, expected[:9], rtol=1e-8)
