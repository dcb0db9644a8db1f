"""The tables of docs/performance.md. Each function yields a header, and then the rows."""

import compileall
import shutil
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

from launch import (
    HERE,
    call,
    case,
    compared,
    duration,
    median_pair,
    number,
    one_core,
    peer,
    saved_lake,
)

LAKE, CUBE = "lake:200k", "cube:99"
FIRST_SCRIPT = """
from mpi4py import MPI
from dolfinx import fem, mesh
import dolfinx_riesz as dr
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 99, 99), ("Lagrange", 1))
print(dr.RieszField(V, 0.25).sample(0).x.array.size)
"""


@cache
def beside_gstools(mesh):
    """Pairs of a run of ours and the time of a GSTools sample, in alternation."""
    points, count = (saved_lake("200k"), 64) if mesh == LAKE else (99, 16)

    def theirs():
        back_ends = ["cython", "rust"] if mesh == LAKE else ["rust"]
        return min(peer("gstools", points=points, repeats=1, back_ends=back_ends).values())

    with one_core():
        return [(case("sampling", mesh, count=count, repeats=1), theirs()) for _ in range(3)]


def median_run(runs):
    """The median of each time, with the first run's other entries."""
    times = {key: sorted(run[key] for run in runs)[len(runs) // 2] for key in ("setup", "sample")}
    return runs[0] | times


def sizes():
    """How long does a field take, and how much memory?"""
    yield "Mesh", "Unknowns", "Solver", "Set-up", "One sample", "Set-up / one sample", "Peak memory"
    for name, measure in (
        ("Lake", lambda: case("sampling", "lake:20k", count=256)),
        ("Lake", lambda: median_run([run for run, _ in beside_gstools(LAKE)])),
        ("Lake", lambda: case("sampling", "lake:2m", count=16)),
        ("Cube, Matérn", lambda: case("sampling", "cube:62", count=16, matern=True)),
        ("Cube", lambda: median_run([run for run, _ in beside_gstools(CUBE)])),
    ):
        run = measure()
        times = (
            duration(run["setup"]),
            duration(run["sample"]),
            number(run["setup"] / run["sample"]),
        )
        yield name, f"{run['unknowns']:,}", run["solver"], *times, f"{run['peak'] / 1e9:.2f} GB"


def peers():
    """How much longer do other libraries take?"""
    yield "Library and task", "Their time", "Our time", "Their time / ours"
    for where, mesh in ("lake", LAKE), ("cube", CUBE):
        turns = beside_gstools(mesh)
        first = median_pair([(theirs, run["setup"] + run["first"]) for run, theirs in turns])
        yield compared(f"GSTools, the {where}: set-up and first sample", *first)
        later = median_pair([(theirs, run["sample"]) for run, theirs in turns])
        yield compared(f"GSTools, the {where}: each further sample", *later)
    theirs, ours = peer("gstlearn", cells=446), case("sampling", "square:446", matern=True)
    yield compared("gstlearn, Matérn on a 446² square: a sample", theirs["sample"], ours["sample"])
    theirs, ours = peer("parafields", cells=512), case("sampling", "square:512")
    yield compared("parafields, a 512² square: a sample", theirs["sample"], ours["sample"])


def calls():
    """What do other calls cost?"""
    yield "Call, on the lake of 200,000", "Time", "Time / one sample"
    names = "loops", "study", "variance", "conditioning", "expansion", "operators", "coefficients"
    for name in names:
        for label, (seconds, sample) in case(name, LAKE).items():
            yield label, duration(seconds), number(seconds / sample)


def solvers():
    """How much longer do the other solvers take?"""
    yield "Other solver and task", "Its time", "The default's time", "Its time / the default's"
    for label, pairs in case("solvers", LAKE).items():
        yield compared(f"{label}: a sample on the lake of 200,000", *median_pair(pairs))
    for mesh, count in ("lake:20k", 1), ("cube:16", 1), ("cube:24", 1), ("cube:32", 2):
        found = case("choice", mesh, ranks=count)
        where = f"{mesh.split(':')[0]} of {found['unknowns']:,}{', 2 ranks' * (count > 1)}"
        label = f'`"{found["other"]}"`: set-up and 64 samples on a {where}'
        yield compared(label, *median_pair(found["pairs"]))
    ours = case("spectral", LAKE, modes=200)
    default = case("default_slepc", LAKE, modes=200, lowest=ours["values"][0])
    if max(abs(a / b - 1) for a, b in zip(ours["values"], default["values"], strict=False)) > 1e-6:
        raise RuntimeError("The two eigensolvers disagree.")
    label = "SLEPc's default settings: `Spectral(200)` on the lake of 200,000"
    yield compared(label, default["seconds"], ours["seconds"])


def ranks():
    """What does a second rank gain?"""
    yield "Task", "One rank", "Two ranks", "Speed-up", "Speed-up of two independent runs"
    for where, mesh, task, options in (
        ("The lake of 200,000: set-up", LAKE, "set-up", {"pairs": 5}),
        ("The lake of 200,000: a sample", LAKE, "sample", {}),
        ("Matérn with one shift on a 446² square: a sample", "square:446", "sample", {"nu": 1}),
        ("The cube of a million: a sample", CUBE, "sample", {"count": 16, "pairs": 5, "groups": 1}),
    ):
        turns = case("speed_up", mesh, ranks=2, task=task, **options)
        one, both = median_pair([(one, both) for one, _, both in turns])
        yield *compared(where, *median_pair([turn[:2] for turn in turns])), f"{2 * one / both:.2f}"


def first_script(package, runs=1):
    """The times of some runs of a first script, from a new copy of a package and empty caches."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "dolfinx_riesz"
        shutil.copytree(package, copy, ignore=shutil.ignore_patterns("__pycache__"))
        compileall.compile_dir(copy, quiet=1)  # as pip does
        (script := Path(folder) / "first.py").write_text(FIRST_SCRIPT)
        caches, times = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), folder), []
        for _ in range(runs):
            began = time.perf_counter()
            call(sys.executable, script, environment=caches)
            times.append(time.perf_counter() - began)
        return times


def first_run():
    """How much longer does the first run take?"""
    yield "Script", "With empty caches", "With full caches", "Empty / full"
    with one_core():
        pairs = [first_script(HERE.parent / "dolfinx_riesz", 2) for _ in range(3)]
    yield compared("One sample on 10,000 nodes, with Python's start", *median_pair(pairs))


def free_space():
    """How does `FreeSpaceField` compare with an FFT?"""
    yield (
        "Mesh",
        "ν",
        "Range",
        "One sample",
        "One sample: ours / FFT",
        "Set-up and first sample",
        "Set-up and first sample: ours / FFT",
    )
    notes = []
    for mesh, points in (LAKE, saved_lake("200k")), ("cube:62", 62):
        for nu, share in (0.5, 0.2), (1.5, 0.2), (1.5, 0.1):
            found = case("free_space", mesh, nu=nu, share=share)
            later, first = (compared("", *median_pair(found[key])) for key in ("later", "first"))
            yield mesh.split(":")[0].title(), str(nu), str(share), *later[1::2], *first[1::2]
        matern = {"nu": nu, "correlation_range": found["range"]}
        gstools = peer("gstools", points=points, repeats=1, back_ends=["rust"], matern=matern)
        notes.append(number(gstools["rust"] / median_pair(found["later"])[0]))
    big = case("free_space_memory", CUBE, nu=0.5, share=0.2)
    print(
        f"\nAt ν = 1.5 and the range 0.1, a GSTools sample takes {' and '.join(notes)} times as "
        "long as ours, on the lake and on the cube."
    )
    print(
        f"On the cube of a million, set-up and 32 samples need {big['peak'] / big['unknowns']:.0f} "
        "bytes a point at their peak, in addition to the mesh."
    )


def solid_modes():
    """What do 50 modes of a solid take, with no factor?"""
    yield "Unknowns", "Time", "Peak memory"
    cube = case("spectral", "cube:79", modes=50)
    yield f"{cube['unknowns']:,}", duration(cube["seconds"]), f"{cube['peak'] / 1e9:.2f} GB"


def in_time():
    """What does a path in time cost?"""
    yield "Task, on the lake of 200,000 with `step=1`", "Time", "Time / one sample", "Extra memory"
    measure, matern = partial(case, script="paths.py"), ["Matern", 1.5, 1000]

    def named(model):
        return f"`{model[0]}({', '.join(map(str, model[1:]))})`"

    cases = [(["Brownian"], "forward"), (matern, "forward")]
    more = [(matern, walk) for walk in ("strides of 3", "adaptive", "three paths")]
    more += [(["Relaxation", 1000, exponent], "forward") for exponent in (1, 2)]
    for free, chosen in (False, cases + more), (True, cases):
        results = measure("stepping", LAKE, cases=chosen, free_space=free)
        for (model, walk), found in zip(chosen, results, strict=True):
            seconds, sample = median_pair(found["pairs"])
            label = f"A step of {named(model)}{' in free space' * free}, {walk}"
            yield (
                label,
                duration(seconds),
                number(seconds / sample),
                f"{found['bytes'] / 1e9:.2f} GB",
            )
    models, spans = [["Brownian"], matern], [10**3, 10**9]
    for model, pairs in zip(
        models, measure("jumps", LAKE, models=models, spans=spans), strict=True
    ):
        for span, (seconds, sample) in zip(spans, pairs, strict=True):
            label = f"A jump of {named(model)} over {span:,} steps"
            yield label, duration(seconds), number(seconds / sample), ""
    early, late = measure("long_run", "square:8", model=matern, steps=100_000)
    label = f"Growth from step 10,000 to 100,000 of {named(matern)}, on 81 nodes"
    yield label, "", "", f"{(late - early) / 1e6:.1f} MB"
