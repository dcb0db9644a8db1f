import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# With more ranks than cores, MPICH's spinning ranks would starve the one they wait for.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "5")
# What a test's programs print must not depend on whether they find their kernels compiled.
os.environ.setdefault("DOLFINX_RIESZ_NOTICES", "0")

import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import halves
import pytest
from helpers import MPIRUN
from hypothesis import settings

from dolfinx_riesz._runtime import kernel_cache

# Nor must what a test sees that turns the notices on.
kernel_cache.notice_once = kernel_cache.follow_up = lambda text: None

# Ranks must generate the same examples, or their collective calls would not match.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[1]


def pytest_addoption(parser):
    parser.addoption("--all-cases", action="store_true", help="on several ranks too")
    parser.addoption(
        "--half",
        metavar="SEED",
        help="which half of a long list of cases runs on several ranks; by default the commit's",
    )


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if COMM.rank != 0 and reporter is not None:
        reporter._tw._file = open(os.devnull, "w")  # noqa: SIM115
    if COMM.size == 1 or config.option.all_cases:
        config.option.half = None
    elif config.option.half is None:
        config.option.half = COMM.bcast(halves.seed_of(ROOT) if COMM.rank == 0 else None)


def pytest_collection_modifyitems(config, items):
    """On one rank, order the tests. On several, drop the serial ones and half of a long list."""
    if COMM.size == 1:
        # Tests that start ranks go last. Each rank would compile whatever is not yet in the cache.
        items.sort(key=lambda item: "run_mpi" in item.fixturenames)
        return
    cases = defaultdict(list)
    for item in items:
        if not item.get_closest_marker("serial"):
            cases[item.nodeid.partition("[")[0]].append(item)
    kept, seed = set(), config.option.half
    for test, each in cases.items():
        kept.update(each if seed is None else halves.choose(each, test, seed))
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def pytest_report_collectionfinish(config):
    """Say this at the start, since a failure on several ranks ends the run at once."""
    if config.option.half is None:
        return []
    return [
        f"Half of each long list of cases runs. Repeat this choice: --half {config.option.half}"
    ]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and COMM.size > 1:
        # The other ranks may be waiting for this one, so say why and stop them all.
        item.config.pluginmanager.get_plugin("capturemanager").suspend_global_capture()
        os.write(2, f"\nFAILED on rank {COMM.rank}: {item.nodeid}\n{report.longrepr}\n".encode())
        COMM.Abort(1)
    return report


@pytest.fixture
def shared_path():
    """A temporary folder with the same name on all ranks."""
    path = Path(COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None))
    yield path
    COMM.Barrier()
    if COMM.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def run_mpi(tmp_path):
    """Run Python on some ranks in an empty folder, and require success. For `serial` tests."""

    def run(ranks, *arguments, timeout=200):
        path = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.getenv("PYTHONPATH")]))
        result = subprocess.run(
            [MPIRUN, "-n", str(ranks), sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": path},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result

    return run
