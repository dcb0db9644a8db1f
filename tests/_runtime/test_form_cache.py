"""Forms compile whatever a killed job has left in the cache, and leave a live job's work alone."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from helpers import COMM

import dolfinx_riesz as dr
from dolfinx_riesz._runtime import form_cache
from dolfinx_riesz._runtime.form_cache import compile_expression, compile_form
from dolfinx_riesz.cli.compile import command
from dolfinx_riesz.cli.main import main

OTHER_JOB = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
line = mesh.create_unit_interval(MPI.COMM_WORLD, 2)
assert abs(fem.assemble_scalar(fem.form(ufl.SpatialCoordinate(line)[0] * ufl.dx)) - 0.5) < 1e-12
"""


@pytest.fixture
def cache(shared_path, monkeypatch):
    folder = shared_path / "fenics"
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))
    monkeypatch.setattr(form_cache, "_PATIENCE_SECONDS", 0.2)
    return folder


def check_form():
    x = ufl.SpatialCoordinate(mesh.create_unit_interval(COMM, 2))  # A third rank has no cell.
    assert COMM.allreduce(fem.assemble_scalar(compile_form(x[0] * ufl.dx))) == pytest.approx(0.5)


def check_expression():
    line = mesh.create_unit_interval(COMM, 2)
    compiled = compile_expression(ufl.SpatialCoordinate(line)[0], np.array([[0.5]]), COMM)
    cells = np.arange(line.topology.index_map(1).size_local, dtype=np.int32)
    assert COMM.allreduce(compiled.eval(line, cells).sum()) == pytest.approx(1)


def other_job(cache, before_compiling):
    """A process whose C compiler first runs these shell commands."""
    compiler = cache.with_name("compiler")
    compiler.write_text(f'#!/bin/sh\n{before_compiling}\nexec {os.getenv("CC", "cc")} "$@"\n')
    compiler.chmod(0o755)
    variables = os.environ | {"CC": str(compiler), "XDG_CACHE_HOME": str(cache.parent)}
    return subprocess.Popen([sys.executable, "-c", OTHER_JOB], env=variables, cwd=cache.parent)


def libraries(cache):
    return {file: file.stat().st_mtime_ns for file in cache.rglob("*.so")}


@pytest.mark.serial
def test_a_form_compiles_after_a_kill_and_only_once(cache):
    assert other_job(cache, "kill -9 $PPID; exit 1").wait(100) == -signal.SIGKILL
    assert [file.suffix for file in cache.iterdir()] == [".c"]
    check_form()
    compiled = libraries(cache)
    check_form()
    assert libraries(cache) == compiled and [file.parent.name for file in compiled] == ["spare_1"]


@pytest.mark.serial
def test_a_slow_job_that_shares_the_cache_is_not_disturbed(cache):
    with other_job(cache, f"until [ -e {cache}/go ]; do sleep 0.05; done") as job:
        try:
            while not list(cache.glob("*.c")):
                assert job.poll() is None
                time.sleep(0.02)
            check_form()
        finally:
            (cache / "go").touch()
    assert job.returncode == 0 and len(libraries(cache)) == 2


@pytest.mark.parametrize("check", [check_form, check_expression])
def test_damaged_files_are_passed_over(cache, check):
    check()
    if COMM.rank == 0:
        (library,) = libraries(cache)
        data, name = library.read_bytes(), library.name.partition(".")[0]
        half = data[: len(data) // 2]
        sound = cache.rename(cache.with_name("sound"))
        # New names, as the loader remembers the first one.
        cache.mkdir()
        (cache / f"{name}.c").touch()
        damaged = [half, half.ljust(len(data), b"\0"), b"", None]
        for number, contents in enumerate(damaged, 1):
            copy = shutil.copytree(sound, cache / f"spare_{number}") / library.name
            copy.unlink() if contents is None else copy.write_bytes(contents)
    COMM.Barrier()
    check()
    assert len(list(cache.glob("spare_5/*.so"))) == 1 and not (cache / "spare_6").exists()


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    cache.touch()  # Not even root can write into a file as if it were a folder.
    COMM.Barrier()
    check_form()


@pytest.mark.serial
def test_the_command_fails_if_no_form_can_be_kept(cache, monkeypatch, capsys):
    cache.touch()
    monkeypatch.setattr(command, "PATHS", {"a form": lambda comm: check_form()})
    assert main(["compile"]) == 1 and "XDG_CACHE_HOME" in capsys.readouterr().err


@pytest.mark.serial
def test_a_run_resumes_though_every_form_was_left_half_compiled(cache, monkeypatch):
    monkeypatch.chdir(cache.parent)
    Path("plot.csv").write_text("x,y\n0,0\n2,0\n2,1\n0,2\n")
    words = ["sample", "plot.csv", "--cell-size", "0.5", "--hurst", "0.4", "--resume", "--output"]
    assert main([*words, "first.npz"]) == 0
    for file in [*cache.glob("*.so"), *cache.glob("*.cached")]:
        file.unlink()
    assert list(cache.glob("*.c"))
    assert main([*words, "second.npz"]) == 0
    first, second = (dr.io.read_samples(name).values for name in ("first.npz", "second.npz"))
    np.testing.assert_array_equal(first, second)


@pytest.mark.serial
def test_no_module_compiles_past_the_guard():
    files = Path(dr.__file__).parent.rglob("*.py")
    direct = re.compile(r"(?<!`)fem\.(form|Expression)\(")
    assert [file.name for file in files if direct.search(file.read_text())] == ["form_cache.py"]
