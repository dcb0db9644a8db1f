"""One measurement to a process: `python cases.py NAME '{"argument": ...}'` prints it as JSON."""

import json
import sys
from functools import partial
from itertools import cycle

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
from expansions import expansion  # noqa: F401 (a case)
from launch import median_pair
from operators import operators  # noqa: F401 (a case)
from scipy.spatial import KDTree
from transforms import coefficients  # noqa: F401 (a case)

import dolfinx_riesz as dr
from dolfinx_riesz.solvers import systems


def _law(V, matern=False, **options):
    """The field of the benchmarks, or else the exponential covariance."""
    return dr.MaternField(V, 0.5, 0.2, **options) if matern else dr.RieszField(V, HURST, **options)


def _clock_serial_part():
    """A list that gets the time of each call which one rank makes while all others wait.

    Those are the ordering, and the factor and solves for the spectral bounds, with the shift 0.
    """
    times, inside = [], []

    def clocked(function, counts):
        def call(*arguments):
            if inside or not counts(*arguments):
                return function(*arguments)
            inside.append(function)
            result, seconds = timed(lambda: function(*arguments))
            inside.clear()
            times.append(seconds)
            return result

        return call

    systems.analyse = clocked(systems.analyse, lambda *_: True)
    solver = systems.BatchedSolver
    solver.__init__ = clocked(solver.__init__, lambda *_: True)
    for name in "prepare", "solve":
        setattr(solver, name, clocked(getattr(solver, name), lambda _, shift, *__: shift == 0))
    return times


def sampling(mesh, folder, count=64, repeats=3, matern=False, serial_part=False):
    """Set-up, the first sample, and a sample within an ensemble."""
    warm_up(3 if mesh.startswith("cube") else 2, law=partial(_law, matern=matern))
    V, serial = space(mesh, folder), _clock_serial_part() if serial_part else []
    field, setup = timed(lambda: _law(V, matern))
    result = {"setup": setup, "serial": sum(serial)}
    result["first"] = timed(lambda: next(field.samples(1, 99)))[1]
    result["sample"] = per_sample(field, count, repeats)
    return result | field.info() | {"peak": peak_bytes()}


def _product(field):
    """The call that multiplies by the field's noise map."""
    A = field.noise_map()
    return partial(A.mult, field.noise(0), A.createVecLeft())


def paced(mesh, folder):
    """Time the task that each line of input names, so that two processes can take turns."""
    warm_up(2)
    V, hursts = space(mesh, folder), cycle((0.6, 0.1, 0.9, 0.4, 0.75, 0.05))
    field = dr.RieszField(V, HURST)
    change = getattr(field, "replace", partial(dr.RieszField, V))
    tasks = {
        "product": _product(field),
        "variance": field.variance,
        "change": lambda: change(hurst=next(hursts)).destroy(),
    }
    for task in map(str.strip, sys.stdin):
        print(per_sample(field, 32, 1) if task == "sample" else timed(tasks[task])[1], flush=True)
    return {}


def speed_up(mesh, folder, task, count=64, pairs=7, groups=None, nu=None):
    """One rank, all ranks, and each rank with the whole problem, in alternation.

    The third shows what the machine allows ranks that never wait for each other.
    """
    warm_up(3 if mesh.startswith("cube") else 2)
    method, whole = dr.CIM(shift_groups=groups), space(mesh, folder, MPI.COMM_SELF)
    spaces = [whole if COMM.rank == 0 else None, space(mesh, folder), whole]

    def build(V):
        return dr.MaternField(V, nu, 0.3, method=method) if nu else _law(V, method=method)

    if task == "set-up":
        return [
            [timed(lambda V=V: V and build(V).destroy())[1] for V in spaces] for _ in range(pairs)
        ]
    shared, alone = build(spaces[1]), build(whole)
    fields = [alone if COMM.rank == 0 else None, shared, alone]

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


def solvers(mesh, folder):
    """A sample by each other solver and by the default, in alternation."""
    V = space(mesh, folder)
    default, found = _law(V), {}
    for label, method, count, pairs in (
        ('`"direct"` (MUMPS)', dr.CIM(solver="direct"), 16, 3),
        ('`"iterative"`', dr.CIM(solver="iterative"), 16, 5),
        ("One KSP for each shift", dr.CIM(petsc_options={"ksp_type": "cg"}), 1, 3),
    ):
        with _law(V, method=method) as other:
            found[label] = [
                (per_sample(other, count, 1), per_sample(default, 32, 1)) for _ in range(pairs)
            ]
    return found


def choice(mesh, folder, pairs=3):
    """Set-up and 64 samples by the solver that "auto" did not take, and by the one that it did."""
    warm_up(3 if mesh.startswith("cube") else 2)
    V = space(mesh, folder)
    with _law(V) as field:
        info = field.info()
    other = "batched" if info["solver"] == "iterative" else "iterative"

    def seconds(solver):
        field, setup = timed(lambda: _law(V, method=dr.CIM(solver=solver)))
        with field:
            return setup + 64 * per_sample(field, 64, 1)

    turns = [(seconds(other), seconds("auto")) for _ in range(pairs)]
    return {"unknowns": info["unknowns"], "other": other, "pairs": turns}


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


def _beside_a_sample(field, tasks, pairs=3):
    """For each task, the median pair of its time and that of a sample. A task returns its time."""
    turns = {
        label: [(task(), per_sample(field, 32, 1)) for _ in range(pairs)]
        for label, task in tasks.items()
    }
    return {label: median_pair(turn) for label, turn in turns.items()}


def loops(mesh, folder, count=64):
    """Other ways to ask for samples."""
    warm_up(2)
    V, seeds = space(mesh, folder), iter(range(100))
    field, X = _law(V), fem.Function(V)
    varying, product = dr.RieszField(V, lambda x: 0.5 + 0.45 * np.sin(x[0] / 200)), _product(field)

    def in_turn(loops):
        chosen = [next(seeds) for _ in range(loops)]
        draws = [(seed, index) for index in range(count) for seed in chosen]
        return timed(lambda: [field.sample(*draw, out=X) for draw in draws])[1] / len(draws)

    tasks = {
        "A sample, in a loop that calls `sample`": partial(in_turn, 1),
        "A sample, in a loop that alternates between two seeds": partial(in_turn, 2),
        "A sample whose H varies in space from 0.05 to 0.95": partial(per_sample, varying, 32, 1),
        "One product with `noise_map()`": lambda: timed(product)[1],
    }
    return _beside_a_sample(field, tasks)


def study(mesh, folder):
    """Changes of a parameter."""
    warm_up(2)
    field, hursts = _law(space(mesh, folder)), iter((0.6, 0.1, 0.9, 0.4))

    def change(**changes):
        return timed(lambda: field.replace(**changes).destroy())[1]

    first = {"`replace(hurst=...)`, the first time": lambda: change(hurst=next(hursts))}
    later = {
        "`replace(hurst=...)`, each later time": lambda: change(hurst=next(hursts)),
        "A sample of the field that `replace` returns": lambda: per_sample(
            field.replace(hurst=0.5), 32, 1
        ),
        "`replace(scale=...)`": partial(change, scale=2.0),
    }
    return _beside_a_sample(field, first, 1) | _beside_a_sample(field, later)


def variance(mesh, folder):
    """`variance()` and its estimate, with their errors at some nodes."""
    for samples in None, 500:  # loads the kernels
        _law(space("square:180")).variance(samples=samples)
    V = space(mesh, folder)
    field, found = _law(V), {}
    for call, samples in ("variance()", None), ("variance(samples=500)", 500):
        result, seconds = timed(partial(field.variance, samples=samples))
        found[call] = result, (seconds, per_sample(field, 32))
    nodes = np.random.default_rng(0).choice(V.dofmap.index_map.size_local, 40, replace=False)
    points = V.tabulate_dof_coordinates()[nodes]
    exact = np.array([field.covariance(x).x.array[i] for i, x in zip(nodes, points, strict=True)])

    def error(result):
        return np.sqrt(np.mean((result.x.array[nodes] / exact - 1) ** 2))

    return {
        f"`{call}`, with an error of {error(v):.2%} (rms)": pair
        for call, (v, pair) in found.items()
    }


def conditioning(mesh, folder, count=2000):
    """Condition on exact values at random nodes, and draw from the posterior."""
    V = space(mesh, folder)
    field = _law(V)
    nodes = np.random.default_rng(0).choice(V.dofmap.index_map.size_local, count, replace=False)
    points, values = V.tabulate_dof_coordinates()[nodes], field.sample(1).x.array[nodes]
    sample = per_sample(field, 32)
    posterior, seconds = timed(lambda: field.condition(points, values))
    if np.abs(posterior.sample(2).x.array[nodes] - values).max() > 1e-6 * values.std():
        raise RuntimeError("A sample misses the observations.")
    return {
        f"`condition` on {count:,} observations": (seconds, sample),
        "A sample of that posterior": (per_sample(posterior, 32), sample),
    }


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
