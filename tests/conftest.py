import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# With more ranks than cores, MPICH's spinning ranks would starve the one they wait for.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "5")

import random
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import pytest
from helpers import MPIRUN
from hypothesis import settings

# Ranks must generate the same examples, or their collective calls would not match.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")

COMM = MPI.COMM_WORLD


def pytest_addoption(parser):
    parser.addoption("--all-cases", action="store_true", help="on several ranks too")


def pytest_collection_modifyitems(config, items):
    """On several ranks, leave out the serial tests, and half of a long list of cases."""
    if COMM.size == 1:
        return
    cases = defaultdict(list)
    for item in items:
        if not item.get_closest_marker("serial"):
            cases[item.path, item.originalname].append(item)
    kept = set()
    for each in cases.values():
        count = len(each) if config.getoption("--all-cases") else max(8, len(each) // 2)
        kept.update(random.Random(0).sample(each, min(count, len(each))))
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if COMM.rank != 0 and reporter is not None:
        reporter._tw._file = open(os.devnull, "w")  # noqa: SIM115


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
