"""A run that is killed, terminated or out of space goes on, and ends as an unbroken one would."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from helpers import MPIRUN, files_limited_to, grid_triangles, read_vtx

from dolfinx_riesz import io
from dolfinx_riesz._runtime.hdf5 import import_h5py
from dolfinx_riesz.cli.main import main
from dolfinx_riesz.io.results import journal

pytestmark = pytest.mark.serial
FORMATS = ".xdmf", ".vtu", ".npz", ".bp"
STORED = Path(__file__).with_name("stopped_format_1")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_mesh("m.vtu")


def write_mesh(name, cells=6):
    points, triangles = grid_triangles(cells)
    points = np.pad(points**2 + points, ((0, 0), (0, 1)))
    meshio.write(name, meshio.Mesh(points, [("triangle", triangles)]))


def command(output, *flags, count=20, source="m.vtu"):
    return f"sample {source} --hurst 0.4 --start 3 --count {count} -o {output}".split() + list(
        flags
    )


def contents(name):
    """The record, and the values in an order that no partition changes."""
    if not name.endswith(".bp"):
        return io.read_record(name), io.read_samples(name).values
    _, x, values = read_vtx(name)
    return io.read_record(name), values[:, np.unique(x.round(12), axis=0, return_index=True)[1]]


def files(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def stored(name):
    return max((partial.stored for partial in journal.beside(Path(name))), default=0)


def stop_after(samples, words):
    """Run out of space in the middle of the next sample of the 49 nodes."""
    with files_limited_to(samples * (8 * 49 + 4) + 100):
        assert main([*words, "--quiet"]) == 1


def states_on_the_way(words):
    """A copy of the folder after each call that changes it, as a kill then would leave it."""
    seen, here = {}, Path.cwd()
    changes = {"write", "replace", "rename", "link", "unlink", "mkdir", "rmdir", "fsync", "open"}

    def look(frame, event, function):
        if event == "c_return" and function.__name__ in changes:
            state = tuple((p, p.is_file() and p.stat().st_size) for p in sorted(here.rglob("*")))
            if state not in seen:
                seen[state] = shutil.copytree(here, here.parent / f"{here.name}_{len(seen)}")

    sys.setprofile(look)
    try:
        assert main(words) == 0
    finally:
        sys.setprofile(None)
    return list(seen.values())


@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_kill_at_any_step_loses_no_whole_sample(suffix, replacing, monkeypatch, capsys):
    name, flags = f"x{suffix}", ["--overwrite"] * replacing
    assert main(command(f"warm{suffix}", count=1)) == 0
    if replacing:
        assert main(command(name, "--seed", "1", count=1)) == 0
    words = command(name, *flags, count=3)
    states = states_on_the_way(words)
    expected, names = io.read_record(name), files()
    heavy = {".bp": f"{name}/data.0", ".xdmf": "x.h5"}.get(suffix, name)
    values, size = contents(name)[1], Path(heavy).stat().st_size
    assert len(states) > 12
    for state in states:
        monkeypatch.chdir(state)
        kept, _ = stored(name), capsys.readouterr()
        assert main([*words, "--resume"]) == 0
        assert not kept or f"after {kept} of 3" in capsys.readouterr().out
        assert (io.read_record(name), Path(heavy).stat().st_size) == (expected, size)
        # Reading VTX takes a process of its own.
        if suffix != ".bp" or state in states[:: len(states) // 3]:
            np.testing.assert_array_equal(contents(name)[1], values)
        assert files() == names


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_disk_that_fills_again_and_again(suffix, capsys):
    assert main(command(f"whole{suffix}", "--solver", "iterative")) == 0
    words = command(name := f"x{suffix}", "--solver", "iterative", "--resume")
    for samples in (5, 17, 20):  # The last leaves no room for the result.
        stop_after(samples, words)
        (line,) = (line for line in capsys.readouterr().err.splitlines() if "error" in line)
        assert f"{samples} samples are kept" in line and "--resume" in line
        assert stored(name) == samples and not Path(name).exists()
    assert main([*words, "--plot", "x.png"]) == 0
    (record, values), (whole_record, whole) = contents(name), contents(f"whole{suffix}")
    np.testing.assert_array_equal(values, whole)
    assert record == whole_record and Path("x.png").exists() and not stored(name)


def started(ranks, words, name, samples):
    """A process that has kept so many samples."""
    launcher = [MPIRUN, "-n", str(ranks)] * (ranks > 1)
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    program = [*launcher, sys.executable, "-m", "dolfinx_riesz", *words]
    process = subprocess.Popen(program, env=os.environ, text=True, **pipes)
    while stored(name) < samples:
        assert process.poll() is None, process.communicate()
        time.sleep(0.002)
    return process


def signalled(process, ranks):
    """The process, or as under Slurm its ranks: Open MPI's launcher would drop their last words."""
    if ranks == 1 or MPI.get_vendor()[0] != "Open MPI":
        return [process.pid]
    lists = Path(f"/proc/{process.pid}/task").glob("*/children")
    return [int(pid) for children in lists for pid in children.read_text().split()]


def test_real_signals_and_changing_rank_counts():
    words = command("x.npz", "--resume", "--quiet", count=10**6)
    for ranks, number in (1, signal.SIGKILL), (2, signal.SIGTERM), (1, signal.SIGTERM):
        with started(ranks, words, "x.npz", stored("x.npz") + 40) as process:
            running = journal.beside(Path("x.npz"))[0].is_running
            for pid in signalled(process, ranks):
                os.kill(pid, number)
            output = "".join(process.communicate(timeout=60))
        assert running and process.returncode != 0
        if number == signal.SIGTERM:
            assert output.count("--resume") == 1 and "PETSC" not in output
            assert ranks > 1 or (process.returncode, output.count("\n")) == (143, 1)
    (file,), count = Path().glob("*.partial/samples"), stored("x.npz")
    kept = np.fromfile(file, [("values", "<f8", 49), ("check", "<u4")], count)["values"]
    assert main(command("whole.npz", "--quiet", count=count)) == 0
    np.testing.assert_allclose(kept, contents("whole.npz")[1], atol=1e-9)


@pytest.mark.parametrize("suffix", [".xdmf", ".bp"])
def test_other_ranks_finish_a_run(suffix, run_mpi):
    stop_after(7, command(f"x{suffix}"))
    run_mpi(3, "-m", "dolfinx_riesz", *command(f"x{suffix}", "--resume", "--shift-groups", "2"))
    assert main(command(f"whole{suffix}")) == 0
    np.testing.assert_allclose(contents(f"x{suffix}")[1], contents(f"whole{suffix}")[1], atol=1e-9)


def test_a_damaged_sample_is_drawn_again(capsys):
    stop_after(9, command("x.npz"))
    with next(Path().glob("*.partial/samples")).open("r+b") as file:
        file.seek(4 * 396 + 17)
        file.write(bytes(8))
    assert main(command("x.npz", "--resume")) == main(command("whole.npz")) == 0
    assert "after 4 of 20" in capsys.readouterr().out
    np.testing.assert_array_equal(contents("x.npz")[1], contents("whole.npz")[1])


def test_other_parameters_and_inputs_are_refused_and_nothing_is_lost(capsys):
    write_mesh("m.xdmf")
    Path("wells.csv").write_text("x,y,v\n1,1,0.5\n")
    words = command("x.npz", "--resume", "--observations", "wells.csv", source="m.xdmf")
    stop_after(5, words)

    def refused(cause, *flags):
        assert main([*words, *flags]) == 1
        assert cause in capsys.readouterr().err and stored("x.npz") == 5

    for flag, value in ("--seed", 1), ("--count", 21), ("--hurst", 0.5), ("--tol", 0.01):
        refused(f"{flag} was", flag, str(value), "--overwrite")
    refused("--scale was not given and is now 2.0", "--scale", "2")
    Path("moved.csv").write_text("x,y,v\n1,1,0.6\n")
    refused("the observations file", "--observations", "moved.csv")
    shutil.copy("m.h5", "kept.h5")
    with import_h5py().File("m.h5", "r+") as heavy:
        heavy["data0"][8, 0] += 1e-9
    refused("a companion file")
    os.replace("kept.h5", "m.h5")
    os.replace("wells.csv", "moved.csv")
    assert main([*words, "--observations", "moved.csv"]) == 0


def test_a_finished_run_is_left_alone_and_a_new_one_spares_a_stopped_one(capsys):
    stop_after(5, command("x.npz", "--seed", "1"))
    stop_after(6, command("x.npz"))
    assert main(command("x.npz")) == 0
    assert "Starting again, though 6 of 20" in capsys.readouterr().err
    assert stored("x.npz") == 5
    written = Path("x.npz").stat().st_mtime_ns
    assert main(command("x.npz", "--resume", "--plot", "x.png")) == 0
    assert Path("x.npz").stat().st_mtime_ns == written and Path("x.png").exists()
    assert main(command("x.npz", "--resume", "--seed", "1")) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main(command("x.npz", "--resume", "--seed", "1", "--overwrite")) == 0
    assert main(command("x.npz", "--resume")) == 1
    assert "another run: --seed was 1 and is now 0" in capsys.readouterr().err


def test_a_run_that_is_still_going_is_not_resumed(capsys, monkeypatch):
    monkeypatch.setattr(journal, "_LOCK_SECONDS", 0)
    stop_after(5, command("x.npz"))
    with journal.opened(journal.beside(Path("x.npz"))[0]):
        assert main(command("x.npz", "--resume")) == 1
    assert "still writing" in capsys.readouterr().err and stored("x.npz") == 5


def test_info_describes_a_stopped_run(capsys):
    stop_after(5, command("x[1].xdmf"))
    for name in "x[1].xdmf", next(Path().glob("*.partial")):
        assert main(["info", str(name)]) == 0
        found = json.loads(capsys.readouterr().out)
        assert found["partial"].items() >= {"samples": 5, "running": False}.items()
        assert (found["count"], found["parameters"]["hurst"]) == (20, 0.4)


@pytest.mark.filterwarnings("ignore:Version")
def test_a_stopped_run_of_format_1_goes_on(capsys):
    """Never write these files again: add new ones for a new format."""
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    assert main(command("x.npz", "--resume", source="m.obj")) == 0
    assert "after 5 of 20" in capsys.readouterr().out
    assert main(command("whole.npz", source="m.obj")) == 0
    np.testing.assert_allclose(contents("x.npz")[1], contents("whole.npz")[1], atol=1e-2)
