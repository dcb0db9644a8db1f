"""Start each measurement in a fresh process on one thread, and put the results in words."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace

HERE = Path(__file__).resolve().parent
THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
#: The arguments of `run.py`, and its temporary `folder`.
SETTINGS = SimpleNamespace()


def call(*command, environment=()):
    """The JSON on the last line that a command prints."""
    print(*command[-2:], file=sys.stderr, flush=True)
    environment = os.environ | THREADS | dict(environment)
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


@cache
def saved_lake(name):
    """Mesh a lake, once, and return its file."""
    arguments = json.dumps({"name": name, "folder": SETTINGS.folder})
    call(sys.executable, HERE / "cases.py", "lake", arguments)
    return f"{SETTINGS.folder}/{name}.npz"


def command_for(name, mesh, ranks=1, script="cases.py", **arguments):
    """The command that runs one function of a script."""
    if mesh.startswith("lake"):
        saved_lake(mesh.split(":")[1])
    launcher = [SETTINGS.mpirun, "-n", str(ranks)] if ranks > 1 else []
    arguments = json.dumps({"mesh": mesh, "folder": SETTINGS.folder, **arguments})
    return *launcher, sys.executable, HERE / script, name, arguments


def case(name, mesh, source=None, **arguments):
    """Measure this library, or the one in the folder `source`."""
    path = {"PYTHONPATH": str(source)} if source else {}
    return call(*command_for(name, mesh, **arguments), environment=path)


def peer(name, **arguments):
    """Measure another library."""
    command = SETTINGS.peers, HERE / "peers.py", name, json.dumps(arguments)
    return call(*command, environment={"PYTHONPATH": ""})


@contextmanager
def one_core():
    """Keep new processes on one core, since a virtual machine's cores differ in pace."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def median_pair(pairs):
    """The pair of times with the median ratio. All the ratios go to the log."""
    pairs = sorted(pairs, key=lambda pair: pair[0] / pair[1])
    print("Ratios:", *(f"{a / b:.3g}" for a, b in pairs), file=sys.stderr)
    return pairs[len(pairs) // 2]


def number(value):
    """Two or three digits, with no exponent."""
    return f"{value:,.0f}" if value >= 20 else f"{value:#.2g}".rstrip(".")


def duration(seconds):
    """A time with its unit."""
    return f"{number(seconds)} s" if seconds >= 1 else f"{number(1e3 * seconds)} ms"


def compared(label, a, b):
    """A row with two times, and the first over the second."""
    return label, duration(a), duration(b), f"{a / b:.2f}" if 0.1 < a / b <= 2 else number(a / b)
