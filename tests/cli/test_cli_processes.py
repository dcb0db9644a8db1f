"""The command as a process: under a launcher, and killed."""

import os
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from helpers import MPIRUN

from dolfinx_riesz import io
from dolfinx_riesz.cli.main import main

pytestmark = pytest.mark.serial

COMMAND = [sys.executable, "-m", "dolfinx_riesz"]
SAMPLE = ["sample", "plot.csv", "--cell-size", "0.3", "--hurst", "0.4", "--quiet"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plot.csv").write_text("x,y\n0,0\n2,0\n2,1\n0,2\n")


def run(*command, **variables):
    # os.environ, unlike the inherited environment, lacks what this process's MPI has added.
    return subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, timeout=200
    )


def test_two_ranks_write_what_one_does():
    assert main([*SAMPLE, "--count", "2", "-o", "one.npz"]) == 0
    done = run(MPIRUN, "-n", "2", *COMMAND, *SAMPLE, "--count", "2", "-o", "two.xdmf")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    one, two = io.read_samples("one.npz"), io.read_samples("two.xdmf")
    assert two.record["ranks"] == 2
    np.testing.assert_array_equal(two.points, one.points)
    np.testing.assert_array_equal(two.cells, one.cells)
    np.testing.assert_allclose(two.values, one.values, atol=1e-8)


def test_a_mistake_under_mpirun_is_one_line():
    done = run(MPIRUN, "-n", "2", *COMMAND, *SAMPLE, "--dirichlet", "coast", "-o", "x.npz")
    assert done.returncode == 1
    lines = (done.stdout + done.stderr).splitlines()
    if MPI.get_vendor()[0] == "Open MPI":  # Its launcher adds a report of its own.
        assert "Traceback" not in done.stderr
        lines = [line for line in lines if "dolfinx-riesz" in line]
    (line,) = lines
    assert line.startswith("dolfinx-riesz: error: The mesh has no group of facets called 'coast'")


def test_info_under_mpirun_counts_the_ranks_and_ends():
    done = run(MPIRUN, "-n", "2", *COMMAND, "info")
    assert (done.returncode, done.stderr, done.stdout.count("2 on 1 host")) == (0, "", 1)


def test_info_passes_large_messages_between_user_namespaces_in_the_images_environment():
    if run("unshare", "--user", "--map-root-user", "true").returncode:
        pytest.skip("user namespaces are not allowed here")
    environment = Path(__file__).parents[2] / "docker/apptainer.sh"
    task = "unshare", "--user", "--map-root-user", "sh", "-c", '. "$0" && exec "$@"', environment
    done = run(MPIRUN, "-n", "2", *task, *COMMAND, "info", XDG_CACHE_HOME=os.getcwd())
    assert (done.returncode, done.stdout.count("1 MiB passes")) == (0, 1), done.stderr


def test_serial_copies_from_another_launcher_are_noticed(monkeypatch, capsys):
    assert main(["info"]) == 0
    assert capsys.readouterr().err == ""
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    assert main(["info"]) == 0
    assert "4 serial copies" in capsys.readouterr().err


def test_a_kill_leaves_the_earlier_result_whole():
    assert main([*SAMPLE, "-o", "x.xdmf"]) == 0
    before = io.read_samples("x.xdmf")
    endless = [*SAMPLE, "-o", "x.xdmf", "--overwrite", "--seed", "1", "--count", "500000"]
    with subprocess.Popen([*COMMAND, *endless], env=os.environ) as process:
        try:
            while not any(file.stat().st_size > 50_000 for file in Path().glob("*.partial/*")):
                assert process.poll() is None
                time.sleep(0.05)
        finally:
            process.kill()
    np.testing.assert_array_equal(io.read_samples("x.xdmf").values, before.values)
    finished = [path.name for path in Path().rglob("*") if path.suffix in (".xdmf", ".h5")]
    assert sorted(finished) == ["x.h5", "x.xdmf"]
