"""`--resume` draws a damaged result again and spares sound files, and a run must fit its disk."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import files_limited_to, grid_triangles

from dolfinx_riesz import io
from dolfinx_riesz._runtime.hdf5 import import_h5py
from dolfinx_riesz.cli.main import main

pytestmark = pytest.mark.serial
FORMATS = ".xdmf", ".vtu", ".npz", ".bp"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points, triangles = grid_triangles(6)
    lines = [f"v {x} {y} 0" for x, y in points] + [f"f {a} {b} {c}" for a, b, c in triangles + 1]
    Path("m.obj").write_text("\n".join(lines))


def sample(output, *flags, count=20):
    return main([*f"sample m.obj --hurst 0.4 --count {count} -o {output}".split(), *flags])


def sizes():
    """Of every file but ADIOS2's report of its times."""
    files = (file for file in Path().rglob("*") if file.is_file())
    return {file: file.stat().st_size for file in files if file.name != "profiling.json"}


def snapshot():
    return {file: file.read_bytes() for file in sizes()}


@pytest.mark.parametrize(
    ("name", "part"),
    [("x.xdmf", "x.h5"), ("x.vtu", "x.vtu"), ("x.npz", "x.npz")]
    + [("x.bp", f"x.bp/{file}") for file in ("data.0", "md.0", "md.idx", "mmd.0")],
)
def test_a_result_that_is_cut_short_is_drawn_again(name, part, capsys):
    assert sample(name) == 0
    whole = sizes()
    size = whole[Path(part)]
    for length in size - 9, size // 2, 0, None:
        os.unlink(part) if length is None else os.truncate(part, length)
        assert sample(name, "--resume") == 0
        assert sizes() == whole and "finished" not in capsys.readouterr().out
    assert sample(name, "--resume") == 0 and "finished" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["x.vtu", "x.npz"])
def test_a_hole_in_a_result_is_noticed(name):
    assert sample(name) == 0
    expected = io.read_samples(name).values
    with open(name, "r+b") as file:
        file.seek(-2000, os.SEEK_END)
        file.write(bytes(512))
    assert sample(name, "--resume") == 0
    np.testing.assert_array_equal(io.read_samples(name).values, expected)


def test_lost_xml_is_written_again_from_sound_data(capsys):
    assert sample("x.xdmf") == 0
    with import_h5py().File("x.h5", "r+") as heavy:
        heavy["mine"] = [1, 2]
    whole = snapshot()
    for length in 3000, 0, None:
        os.unlink("x.xdmf") if length is None else os.truncate("x.xdmf", length)
        assert sample("x.xdmf", "--resume") == 0
        assert snapshot() == whole and "finished" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("x.npz", ["x.npz"]),
        ("x.vtu", ["x.vtu"]),
        ("x.xdmf", ["x.xdmf", "x.h5"]),
        ("x.bp", ["x.bp/dolfinx_riesz.json"]),
    ],
)
def test_a_result_that_has_lost_its_record_is_set_aside(name, parts, capsys):
    assert sample(name) == 0
    for part in parts:
        os.truncate(part, 300)
    left = list(snapshot().values())
    assert sample(name, "--resume") == 0 and "is kept as" in capsys.readouterr().err
    kept = [data for file, data in snapshot().items() if ".damaged-" in str(file)]
    assert sorted([*kept, Path("m.obj").read_bytes()]) == sorted(left)
    assert io.read_record(name)["count"] == 20


def test_what_is_not_this_runs_is_refused_and_left_alone(capsys):
    for name in "other.npz", "other.xdmf":
        assert sample(name, "--seed", "1") == 0
    os.truncate("other.npz", 9000)
    np.savez("mine.npz", record='{"format": 1}', values=[1])
    Path("mine.vtu").write_text("notes")
    for name in "a.xdmf", "b.xdmf", "c.xdmf", "mine.bp":
        assert sample(name) == 0
    shutil.copy("other.h5", "a.h5")
    with import_h5py().File("b.h5", "w") as heavy:
        heavy["mine"] = [1, 2]
    Path("c.xdmf").write_text("<Xdmf/>")
    os.unlink("mine.bp/dolfinx_riesz.json")
    before = snapshot()
    for name in "other.npz", "mine.npz", "mine.vtu", "a.xdmf", "b.xdmf", "c.xdmf", "mine.bp":
        assert sample(name, "--resume") == 1
        assert re.search(r"--overwrite, which discards its [\d.]+ ", capsys.readouterr().err)
    assert snapshot() == before


def test_a_users_files_in_a_damaged_folder_stay():
    assert sample("x.bp") == 0
    Path("x.bp/views").mkdir()
    for name in "notes.txt", "views/top.pvsm":
        Path("x.bp", name).write_text("mine")
    whole = sizes()
    os.truncate("x.bp/data.0", 5000)
    assert sample("x.bp", "--resume") == 0 and sizes() == whole


def test_samples_without_a_record_are_named_and_kept(capsys):
    with files_limited_to(2000):
        assert sample("x.npz", "--quiet") == 1
    (run,) = Path().glob("*.partial")
    os.truncate(run / "run.json", 100)
    assert sample("x.npz", "--resume") == 0
    assert f"{run} has no readable record" in capsys.readouterr().err
    assert (run / "samples").stat().st_size == 2000


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_run_that_cannot_fit_is_refused_before_it_writes(suffix, capsys):
    assert sample(f"x{suffix}", count=10**15) == 1
    said = capsys.readouterr()
    assert re.search(r"needs .* TB in .*: 396,000.00 TB to keep .* Only .*B is free", said.err)
    assert "field" not in said.out and os.listdir() == ["m.obj"]


ON_A_SMALL_DISK = """
import shutil
from pathlib import Path
from helpers import files_limited_to
from dolfinx_riesz.cli.main import main

def leave_free(size):
    Path("disk/ballast").write_bytes(b"")
    Path("disk/ballast").write_bytes(bytes(shutil.disk_usage("disk").free - int(size)))

for suffix in ".xdmf", ".vtu", ".npz", ".bp":
    words = "sample m.obj --hurst 0.4 --count 600 --quiet --resume -o".split()
    Path(suffix).mkdir()
    assert main([*words, f"{suffix}/x{suffix}"]) == 0
    journal = 600 * (8 * 49 + 4)
    result = sum(file.stat().st_size for file in Path(suffix).rglob("*"))
    words.append(f"disk/x{suffix}")
    leave_free(0.9 * (journal + result))
    assert main(words) == 1 and not list(Path("disk").glob("*.partial")), suffix
    leave_free(journal + result + 40_000)
    with files_limited_to(journal // 2):
        assert main(words) == 1
    assert main(words) == 0, suffix  # The half that is kept needs no room again.
"""


def test_only_runs_that_do_not_fit_a_real_disk_are_refused():
    mount = "mount -t tmpfs -o size=8m tmpfs disk"
    private = "unshare", "--user", "--map-root-user", "--mount", "sh", "-c"
    Path("disk").mkdir()
    if not shutil.which("unshare") or subprocess.run([*private, mount]).returncode:
        pytest.skip("a disk cannot be mounted here")
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.getenv("PYTHONPATH")]))
    done = subprocess.run(
        [*private, f'{mount} && exec "$@"', "sh", sys.executable, "-c", ON_A_SMALL_DISK],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0 and done.stderr.count("The run needs") == 4, done.stderr
