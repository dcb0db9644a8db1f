"""Run the benchmarks, each in a fresh process on one core, and print one table."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

HERE = Path(__file__).resolve().parent
THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")


def call(*command, environment=()):
    """The JSON on the last line that a command prints."""
    print(*command[-2:], file=sys.stderr, flush=True)
    environment = os.environ | THREADS | dict(environment)
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


@cache
def prepare(lake):
    """Mesh a lake, once."""
    arguments = json.dumps({"name": lake, "folder": FOLDER})
    call(sys.executable, HERE / "cases.py", "lake", arguments)


@cache
def released():
    """A folder with the source of the release that `--release` names."""
    command = "git", "-C", HERE.parent, "archive", ARGS.release, "dolfinx_riesz"
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(("tar", "-x", "-C", FOLDER), input=archive, check=True)
    return FOLDER


@cache
def case(name, mesh, ranks=1, release=False, turn=0, **arguments):
    """Measure this library or its release, once for each `turn` and set of arguments."""
    if mesh.startswith("lake"):
        prepare(mesh.split(":")[1])
    launcher = [ARGS.mpirun, "-n", str(ranks)] if ranks > 1 else []
    arguments = json.dumps({"mesh": mesh, "folder": FOLDER, **arguments})
    path = {"PYTHONPATH": released()} if release else {}
    return call(*launcher, sys.executable, HERE / "cases.py", name, arguments, environment=path)


def peer(name, **arguments):
    """Measure another library."""
    command = ARGS.peers, HERE / "peers.py", name, json.dumps(arguments)
    return call(*command, environment={"PYTHONPATH": ""})


def median_pair(pairs):
    """The pair of times with the median ratio. All the ratios go to the log."""
    pairs = sorted(pairs, key=lambda pair: pair[0] / pair[1])
    print("Ratios:", *(f"{a / b:.3g}" for a, b in pairs), file=sys.stderr)
    return pairs[len(pairs) // 2]


def ratio(label, a, b):
    """A row for two times."""
    unit, scale = ("ms", 1e3) if min(a, b) < 1 and max(a, b) < 10 else ("s", 1)
    return label, f"{a / b:.3g}", f"{a * scale:.4g} / {b * scale:.4g} {unit}"


def memory(label, result):
    """A row for the peak memory."""
    detail = f"{result['peak'] / 1e9:.2f} GB, {result['unknowns']:,} unknowns"
    return label, f"{result['peak'] / result['unknowns'] / 1e3:.2f}", detail


def growth(small, big):
    """A row for the time of a sample on two lakes."""
    label = f"Lake of {big['unknowns']:,} / of {small['unknowns']:,} unknowns"
    return ratio(label, big["sample"], small["sample"])


def lake():
    """The headline case: 200,000 unknowns."""
    ours = case("sampling", "lake:200k", loop=True)
    back_end, gstools = min(
        peer("gstools", points=f"{FOLDER}/200k.npz").items(), key=lambda x: x[1]
    )
    yield ratio(f"GSTools ({back_end}) / ours", gstools, ours["sample"])
    yield ratio(
        "Set-up and first sample / a GSTools sample", ours["setup"] + ours["first"], gstools
    )
    yield ratio('`solver="iterative"` / ours', *median_pair(case("solvers", "lake:200k")))
    ksp = case("sampling", "lake:200k", solver="iterative", ksp=True, count=2, repeats=1)
    yield ratio(
        "A KSP for each shift, CG with GAMG or Jacobi / ours", ksp["sample"], ours["sample"]
    )
    mumps = case("sampling", "lake:200k", solver="direct", count=16)
    yield ratio("MUMPS block solves / ours", mumps["sample"], ours["sample"])
    yield ratio("Loop over `sample` / `samples`", ours["loop"], ours["sample"])
    yield ratio("Two such loops in turn / `samples`", ours["turns"], ours["sample"])
    two = case("speed_up", "lake:200k", ranks=2, pairs=7)
    yield ratio("One rank / two ranks", *median_pair(two))
    varying = case("sampling", "lake:200k", varying=True)
    yield ratio("H from 0.05 to 0.95 / constant H", varying["sample"], ours["sample"])
    yield memory("Peak kB an unknown", ours)
    yield growth(case("sampling", "lake:20k", count=256), ours)


@contextmanager
def one_core():
    """Keep new processes on one core, since a virtual machine's cores differ in pace."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def in_turns(paths, pairs=7):
    """Pairs of times for a sample, from two processes that alternate."""
    prepare("200k")
    arguments = json.dumps({"mesh": "lake:200k", "folder": FOLDER})
    command = sys.executable, HERE / "cases.py", "paced", arguments
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    sides = [subprocess.Popen(command, env=os.environ | THREADS | p, **pipes) for p in paths]

    def ensemble(side):
        print(file=side.stdin, flush=True)
        return float(side.stdout.readline())

    times = [[ensemble(side) for side in sides] for _ in range(pairs + 1)][1:]
    for side in sides:
        side.communicate()
    return times


def release():
    """The lake beside the release."""
    label = f"on the lake / in release {ARGS.release}"
    measure = partial(case, "sampling", "lake:200k", count=32, repeats=1)
    with one_core():
        pairs = [pair for _ in range(3) for pair in in_turns([{}, {"PYTHONPATH": released()}])]
        runs = [[measure(release=old, turn=turn) for old in (False, True)] for turn in range(7)]
    yield ratio(f"A sample {label}", *median_pair(pairs))
    yield ratio(f"Set-up {label}", *median_pair([[run["setup"] for run in two] for two in runs]))
    now, then = (run["peak"] / 1e9 for run in runs[-1])
    yield "Peak memory, likewise", f"{now / then:.2f}", f"{now:.2f} / {then:.2f} GB"


def square():
    """Other samplers on their home ground."""
    ours = case("sampling", "square:512")
    yield ratio(
        "Ours / parafields, 512² square", ours["sample"], peer("parafields", cells=512)["sample"]
    )
    exponential, gstlearn = case("matern", "square:446"), peer("gstlearn", cells=446)
    yield ratio(
        "gstlearn / ours, ν = 0.5 on 199,809 nodes", gstlearn["sample"], exponential["sample"]
    )
    two = case("speed_up", "square:446", ranks=2, pairs=7, matern=True)
    yield ratio("One rank / two ranks, ν = 1 (one shift), likewise", *median_pair(two))


def solid():
    """A cube of a million unknowns."""
    turns = [
        (
            case("sampling", "cube:99", turn=turn, count=16, repeats=1),
            peer("gstools", points=99, repeats=1, back_ends=["rust"])["rust"],
        )
        for turn in range(3)
    ]
    ours = max((run for run, _ in turns), key=lambda run: run["peak"])
    samples = median_pair([(gstools, run["sample"]) for run, gstools in turns])
    yield ratio(f"GSTools (rust) / ours ({ours['solver']}), cube", *samples)
    set_ups = median_pair([(run["setup"], gstools) for run, gstools in turns])
    yield ratio("Set-up / a GSTools sample, cube", *set_ups)
    yield memory("Peak kB an unknown, cube", ours)
    two = case("speed_up", "cube:99", ranks=2, count=16, pairs=31, groups=1, apart=True)
    yield ratio("One rank / two ranks in one group, cube", *median_pair([t[:2] for t in two]))
    apart = median_pair([(one, both / 2) for one, _, both in two])
    yield ratio("One rank / two with a cube each and no messages", *apart)
    small = case("sampling", "cube:24", 1, solver="iterative", count=64, repeats=1)
    counts = [run["iterations"][0] for run in (ours, small)]
    detail = f"{counts[0]} at {ours['unknowns']:,}, {counts[1]} at {small['unknowns']:,}"
    yield (
        "Cycles for the smallest shift, large / small cube",
        f"{counts[0] / counts[1]:.2f}",
        detail,
    )


def large():
    """Two million unknowns."""
    big = case("sampling", "lake:2m", count=16)
    yield growth(case("sampling", "lake:200k", loop=True), big)
    yield memory(
        f"Peak kB an unknown, large lake ({big['solver']}, set-up {big['setup']:.0f} s)", big
    )


def choice():
    """The solver that `auto` takes against the other one, on set-up plus 64 samples."""
    for mesh, ranks in [("lake:20k", 1), ("cube:16", 1), ("cube:24", 1), ("cube:32", 2)]:
        auto = case("sampling", mesh, ranks, count=64, repeats=1)
        name = "batched" if auto["solver"] == "iterative" else "iterative"
        other = case("sampling", mesh, ranks, solver=name, count=64, repeats=1)
        where = f"{mesh.split(':')[0]} of {auto['unknowns']:,}, {ranks} rank(s)"
        seconds = (run["setup"] + 64 * run["sample"] for run in (auto, other))
        yield ratio(f"`auto` ({auto['solver']}) / {name}, {where}", *seconds)


def spectral():
    """200 modes."""
    ours = case("spectral", "lake:200k", modes=200)
    default = case("default_slepc", "lake:200k", modes=200, lowest=ours["values"][0])
    if max(abs(a / b - 1) for a, b in zip(ours["values"], default["values"], strict=False)) > 1e-6:
        raise RuntimeError("The two eigensolvers disagree.")
    yield ratio("SLEPc's defaults / `Spectral(200)`", default["seconds"], ours["seconds"])


def solid_modes():
    """50 modes of a solid, without a factor. It takes as long as all the rest."""
    cube = case("spectral", "cube:79", modes=50)
    yield memory(f"Peak kB an unknown, `Spectral(50)` on a cube ({cube['seconds']:.0f} s)", cube)


def variance():
    """The variance on 100,000 unknowns."""
    for mesh in ("lake:100k", "square:316"):
        found = case("variance", mesh)
        for name, call in (("computed", "variance()"), ("estimated", "variance(samples=500)")):
            result = found[name]
            errors = f"rms error {result['error']:.2%}, reported {result['reported']:.2%}"
            label = (
                f"`{call}` / 500 samples, {mesh.split(':')[0]} of {found['unknowns']:,} ({errors})"
            )
            yield ratio(label, result["seconds"], 500 * found["sample"])


def conditioning():
    """2,000 observations on 200,000 unknowns."""
    now, then = (
        case("conditioning", "lake:200k", release=old, count=2000) for old in (False, True)
    )
    label = f"in release {ARGS.release} / now"
    yield ratio(f"Conditioning on 2,000 observations {label}", then["seconds"], now["seconds"])
    detail = f"{then['peak'] / 1e9:.2f} / {now['peak'] / 1e9:.2f} GB"
    yield "Its peak memory, likewise", f"{then['peak'] / now['peak']:.2f}", detail
    detail = f"{then['cost']:.2f} in the release; misfit {now['misfit']:.0e} deviations"
    yield "A sample given them / a prior sample", f"{now['cost']:.2f}", detail


def free_space():
    """`FreeSpaceField` against an FFT on a covering grid, and against GSTools."""
    for mesh, points in ("lake:200k", f"{FOLDER}/200k.npz"), ("cube:62", 62):
        for nu, share in (0.5, 0.2), (1.5, 0.2), (1.5, 0.1):
            found = case("free_space", mesh, nu=nu, share=share)
            where = f"{mesh.split(':')[0]}, ν = {nu}, range {share}"
            later = median_pair(found["later"])
            yield ratio(f"A free-space sample / an FFT's, {where}", *later)
            yield ratio("Set-up and first sample, likewise", *median_pair(found["first"]))
        matern = {"nu": nu, "correlation_range": found["range"]}
        gstools = peer("gstools", points=points, back_ends=["rust"], matern=matern)["rust"]
        yield ratio("GSTools (rust) / that free-space sample", gstools, later[0])
    big = case("free_space_memory", "cube:99", nu=0.5, share=0.2)
    yield memory("Peak kB a point beyond the mesh, free space on the cube", big)


ORDER = free_space, lake, release, square, solid, large, choice, spectral, variance, conditioning
SECTIONS = {section.__name__: section for section in (*ORDER, solid_modes)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all but the last"
    )
    parser.add_argument("--peers", required=True, help="a Python with benchmarks/peers.txt")
    parser.add_argument("--mpirun", default="mpirun")
    parser.add_argument("--release", default="784eca7", help="a commit to compare with")
    ARGS = parser.parse_args()
    if unknown := set(ARGS.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as FOLDER:
        print("| Measure | Ratio | From |\n| --- | --- | --- |")
        for row in (
            row for name in ARGS.sections or list(SECTIONS)[:-1] for row in SECTIONS[name]()
        ):
            print("|", " | ".join(row), "|", flush=True)
