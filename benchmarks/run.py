"""Run the benchmarks, each in a fresh process on one core, and print one table."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import cache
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
def case(name, mesh, ranks=1, **arguments):
    """Measure this library, once for each set of arguments."""
    if mesh.startswith("lake"):
        prepare(mesh.split(":")[1])
    launcher = [ARGS.mpirun, "-n", str(ranks)] if ranks > 1 else []
    arguments = json.dumps({"mesh": mesh, "folder": FOLDER, **arguments})
    return call(*launcher, sys.executable, HERE / "cases.py", name, arguments)


def peer(name, **arguments):
    """Measure another library."""
    command = ARGS.peers, HERE / "peers.py", name, json.dumps(arguments)
    return call(*command, environment={"PYTHONPATH": ""})


def ratio(label, a, b):
    """A row for two times."""
    unit, scale = ("ms", 1e3) if min(a, b) < 1 else ("s", 1)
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
    two = case("speed_up", "lake:200k", ranks=2)
    varying = case("sampling", "lake:200k", varying=True)
    back_end, gstools = min(
        peer("gstools", points=f"{FOLDER}/200k.npz").items(), key=lambda x: x[1]
    )
    multigrid = case("plain_multigrid", "lake:200k", shifts=tuple(ours["shifts"]))
    mumps = case("sampling", "lake:200k", solver="direct", count=32)
    yield ratio(f"GSTools ({back_end}) / ours", gstools, ours["sample"])
    yield ratio(
        f"CG and GAMG on the same {len(ours['shifts'])} shifts / ours",
        multigrid["sample"],
        ours["sample"],
    )
    yield ratio("MUMPS block solves / ours", mumps["sample"], ours["sample"])
    yield ratio(
        "Set-up and first sample / a GSTools sample", ours["setup"] + ours["first"], gstools
    )
    yield ratio("Loop over `sample` / `samples`", ours["loop"], ours["sample"])
    yield ratio("One rank / two ranks", two["one"], two["many"])
    yield ratio("H from 0.05 to 0.95 / constant H", varying["sample"], ours["sample"])
    yield memory("Peak kB an unknown", ours)
    yield growth(case("sampling", "lake:20k", count=256), ours)


def square():
    """An FFT sampler on its home ground."""
    ours = case("sampling", "square:512")
    yield ratio(
        "Ours / parafields, 512² square", ours["sample"], peer("parafields", cells=512)["sample"]
    )


def large():
    """Millions of unknowns."""
    big = case("sampling", "lake:2m", count=32)
    yield growth(case("sampling", "lake:200k", loop=True), big)
    yield memory(
        f"Peak kB an unknown, large lake ({big['solver']}, set-up {big['setup']:.0f} s)", big
    )
    cubes = [
        case("sampling", f"cube:{n}", solver="iterative", count=2, repeats=1) for n in (24, 49)
    ]
    cubes.append(case("sampling", "cube:99", count=2, repeats=1))
    times = f"set-up {cubes[2]['setup']:.0f} s, {cubes[2]['sample']:.1f} s a sample"
    yield memory(f"Peak kB an unknown, cube ({cubes[2]['solver']}, {times})", cubes[2])
    counts = [cube["iterations"][0] for cube in cubes]
    detail = ", ".join(
        f"{n} at {cube['unknowns']:,}" for n, cube in zip(counts, cubes, strict=True)
    )
    yield (
        "CG iterations for the smallest shift, largest / smallest cube",
        f"{counts[2] / counts[0]:.2f}",
        detail,
    )


def choice():
    """The automatic solver against the best forced one, on set-up plus 64 samples."""
    for mesh, ranks in [
        ("lake:20k", 1),
        ("lake:200k", 1),
        ("lake:200k", 2),
        ("cube:24", 1),
        ("cube:36", 2),
        ("cube:49", 1),
    ]:
        runs = {
            solver: case("sampling", mesh, ranks, solver=solver, count=count, repeats=1)
            for solver, count in (("auto", 16), ("batched", 16), ("iterative", 3))
        }
        seconds = {solver: run["setup"] + 64 * run["sample"] for solver, run in runs.items()}
        auto = seconds.pop("auto")
        best = min(seconds, key=seconds.get)
        where = f"{mesh.split(':')[0]} of {runs['auto']['unknowns']:,}, {ranks} rank(s)"
        label = f"`auto` ({runs['auto']['solver']}) / best ({best}), {where}"
        yield ratio(label, auto, seconds[best])


def spectral():
    """200 modes."""
    ours = case("spectral", "lake:200k", modes=200)
    default = case("default_slepc", "lake:200k", modes=200, lowest=ours["values"][0])
    if max(abs(a / b - 1) for a, b in zip(ours["values"], default["values"], strict=False)) > 1e-6:
        raise RuntimeError("The two eigensolvers disagree.")
    yield ratio("SLEPc's defaults / `Spectral(200)`", default["seconds"], ours["seconds"])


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
    found = case("conditioning", "lake:200k", count=2000)
    detail = f"set-up {found['seconds']:.0f} s, peak {found['peak'] / 1e9:.2f} GB"
    detail += f", misfit {found['misfit']:.0e}"
    yield "Sample given 2,000 observations / prior sample", f"{found['cost']:.2f}", detail


SECTIONS = {f.__name__: f for f in (lake, square, large, choice, spectral, variance, conditioning)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--peers", required=True, help="a Python with benchmarks/peers.txt")
    parser.add_argument("--mpirun", default="mpirun")
    ARGS = parser.parse_args()
    if unknown := set(ARGS.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as FOLDER:
        rows = [row for name in ARGS.sections or SECTIONS for row in SECTIONS[name]()]
    for row in [("Measure", "Ratio", "From"), ("---",) * 3, *rows]:
        print("|", " | ".join(row), "|")
