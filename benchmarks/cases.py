"""One measurement to a process: `python cases.py NAME '{"argument": ...}'` prints it as JSON."""

import json
import sys
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from circulant import Circulant
from common import (
    COMM,
    HURST,
    peak_bytes,
    per_sample,
    reset_peak,
    resident_bytes,
    save_lake,
    space,
    timed,
    warm_up,
)
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from scipy.spatial import KDTree

import dolfinx_riesz as dr


def sampling(
    mesh, folder, count=64, repeats=3, solver="auto", varying=False, loop=False, ksp=False
):
    """Set-up, the first sample, and a sample within an ensemble."""
    warm_up(3 if mesh.startswith("cube") else 2, solver)
    V, method = (
        space(mesh, folder),
        dr.CIM(solver=solver, petsc_options={"ksp_type": "cg"} if ksp else None),
    )
    hurst = (lambda x: 0.5 + 0.45 * np.sin(x[0] / 200)) if varying else HURST
    field, setup = timed(lambda: dr.RieszField(V, hurst, method=method))
    X, first = timed(lambda: next(field.samples(1, 99)))
    result = {"setup": setup, "first": first, "sample": per_sample(field, count, repeats)}
    if loop:

        def one_by_one(seed):
            return timed(lambda: [field.sample(seed, i, out=X) for i in range(count)])[1] / count

        result["loop"] = float(np.median([one_by_one(seed) for seed in range(repeats)]))
        pairs = [(seed, i) for i in range(count) for seed in (11, 12)]
        result["turns"] = timed(lambda: [field.sample(*d, out=X) for d in pairs])[1] / len(pairs)
    return result | field.info() | {"peak": peak_bytes()}


def paced(mesh, folder):
    """Time an ensemble for each line of input, so that two processes can take turns."""
    warm_up(2)
    field = dr.RieszField(space(mesh, folder), HURST)
    for _ in sys.stdin:
        print(per_sample(field, 32, 1), flush=True)
    return {}


def speed_up(mesh, folder, count=64, pairs=9, groups=None, matern=False, apart=False):
    """One rank against all, in alternation so that a change in the machine's pace hits both.

    With `apart` a third time shows what the machine allows: each rank samples the whole problem.
    """

    def build(comm):
        V, method = space(mesh, folder, comm), dr.CIM(shift_groups=groups)
        return (
            dr.MaternField(V, 1, 0.3, method=method)
            if matern
            else dr.RieszField(V, HURST, method=method)
        )

    shared, alone = build(COMM), build(MPI.COMM_SELF) if apart or COMM.rank == 0 else None
    fields = [alone if COMM.rank == 0 else None, shared, *[alone] * apart]

    def seconds(field, seed):
        X = field and fem.Function(field.function_space)
        return timed(lambda: field and list(field.samples(count, seed, out=X)))[1] / count

    return [[seconds(field, seed) for field in fields] for seed in range(pairs)]


def matrices(V):
    """The stiffness and mass matrices."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx
    L, M = (assemble_matrix(fem.form(form)) for form in forms)
    L.assemble()
    M.assemble()
    return L, M


def solvers(mesh, folder, pairs=9):
    """The iterative solver against the batched one, in alternation."""
    V = space(mesh, folder)
    fields = [dr.RieszField(V, HURST, method=dr.CIM(solver=s)) for s in ("iterative", "batched")]
    return [(per_sample(fields[0], 16, 1), per_sample(fields[1], 64, 1)) for _ in range(pairs)]


def matern(mesh, folder):
    """The exponential covariance."""
    return {"sample": per_sample(dr.MaternField(space(mesh, folder), 0.5, 0.2), 64)}


def spectral(mesh, folder, modes):
    """`Spectral`, from assembly to the checked modes."""
    warm_up(3 if mesh.startswith("cube") else 2)
    V = space(mesh, folder)
    field, seconds = timed(lambda: dr.RieszField(V, HURST, method=dr.Spectral(modes)))
    found = {"seconds": seconds, "values": field.eigenpairs()[0].tolist(), "peak": peak_bytes()}
    return field.info() | found


def default_slepc(mesh, folder, modes, lowest):
    """Shift-and-invert at minus the lowest eigenvalue, with SLEPc's defaults otherwise."""
    from slepc4py import SLEPc

    V, eps = space(mesh, folder), SLEPc.EPS().create(COMM)
    eps.setOperators(*matrices(V))
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(modes + 1)
    eps.setTarget(-lowest)
    eps.getST().setType("sinvert")
    seconds = timed(eps.solve)[1]
    return {"seconds": seconds, "values": [eps.getEigenvalue(k + 1).real for k in range(modes)]}


def variance(mesh, folder):
    """`variance()` and its sampling estimate, against exact values at some nodes."""
    dr.RieszField(space("square:80"), HURST).variance()  # loads the kernels
    V = space(mesh, folder)
    field = dr.RieszField(V, HURST)
    nodes = np.random.default_rng(0).choice(V.dofmap.index_map.size_local, 40, replace=False)
    points = V.tabulate_dof_coordinates()[nodes]
    exact = np.array([field.covariance(x).x.array[i] for i, x in zip(nodes, points, strict=True)])
    result = {"sample": per_sample(field, 64), "unknowns": field.info()["unknowns"]}
    for name, samples in (("computed", None), ("estimated", 500)):
        found, seconds = timed(lambda samples=samples: field.variance(samples=samples))
        error = np.sqrt(np.mean((found.x.array[nodes] / exact - 1) ** 2))
        result[name] = {"seconds": seconds, "error": error, "reported": found.relative_error}
    return result


def conditioning(mesh, folder, count):
    """Condition on noise-free values at random nodes, and draw from the posterior."""
    V = space(mesh, folder)
    field = dr.RieszField(V, HURST)
    nodes = np.random.default_rng(0).choice(V.dofmap.index_map.size_local, count, replace=False)
    points, values = V.tabulate_dof_coordinates()[nodes], field.sample(1).x.array[nodes]
    posterior, seconds = timed(lambda: field.condition(points, values))
    misfit = np.abs(posterior.sample(2).x.array[nodes] - values).max() / values.std()
    cost = per_sample(posterior, 32) / per_sample(field, 32)
    return {"seconds": seconds, "misfit": misfit, "cost": cost, "peak": peak_bytes()}


def _free_space_model(V, nu, share):
    """A Matérn model whose range is a share of the mesh's longest side."""
    return dr.models.Matern(nu, share * np.ptp(V.mesh.geometry.x, axis=0).max())


def free_space(mesh, folder, nu, share, pairs=7):
    """`FreeSpaceField` and the FFT peer in alternation, each from the space to filled Functions."""
    dr.FreeSpaceField(space("square:30"), dr.models.Matern(nu, 0.3)).sample(0)  # loads the kernels
    V = space(mesh, folder)
    model, X, gdim = _free_space_model(V, nu, share), fem.Function(V), V.mesh.geometry.dim
    nodes = V.tabulate_dof_coordinates()
    spacing = np.median(KDTree(nodes).query(nodes[::50], [2])[0])

    def ours():
        field = dr.FreeSpaceField(V, model)
        field.sample(0, out=X)
        return field

    def fft():
        peer = Circulant(V.tabulate_dof_coordinates()[:, :gdim], model, spacing)
        next(peer.samples(1, 0, X))
        return peer

    first, later = [], []
    for seed in range(1, pairs + 1):
        (field, a), (peer, b) = timed(ours), timed(fft)
        first.append((a, b))
        ensembles = field.samples(32, seed, out=X), peer.samples(32, seed, X)
        later.append([timed(partial(list, ensemble))[1] / 32 for ensemble in ensembles])
    return field.info() | {"first": first, "later": later, "range": model.correlation_range}


def free_space_memory(mesh, folder, nu, share):
    """How far the set-up and two blocks of samples raise the resident size above the mesh's."""
    dr.FreeSpaceField(space("square:30"), dr.models.Matern(nu, 0.3)).sample(0)
    V = space(mesh, folder)
    before = reset_peak()
    field = dr.FreeSpaceField(V, _free_space_model(V, nu, share))
    per_sample(field, 32, 1)
    return field.info() | {"peak": resident_bytes("VmHWM") - before}


def lake(name, folder):
    """Prepare a mesh."""
    save_lake(name, folder)
    return {}


if __name__ == "__main__":
    outcome = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(outcome))
