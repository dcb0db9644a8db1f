import os
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io import XDMFFile
from helpers import COMM, files_limited_to, grid_triangles, integral, read_vtx

from dolfinx_riesz import __version__, io
from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz._runtime.hdf5 import import_h5py
from dolfinx_riesz.io.results import remains
from dolfinx_riesz.io.results.staging import staging
from dolfinx_riesz.io.results.write import make_record, write_samples

NAME = "k <µ> & \"q\" 'r' ]]>"
SERIAL_FORMATS = [".xdmf", ".vtu", ".npz"]
POINTS, TRIANGLES = grid_triangles(4)
STORED = Path(__file__).with_name("stored")


def domain_of(folder, points=POINTS, cells=("triangle", TRIANGLES)):
    points = np.pad(np.array(points, float), ((0, 0), (0, 3 - np.shape(points)[1])))
    on_root(COMM, lambda: meshio.write(folder / "mesh.vtu", meshio.Mesh(points, [cells])))
    return io.read_mesh(folder / "mesh.vtu")


def write(path, domain, count=2, overwrite=False, each=lambda index: None, **more):
    """Samples 7, 8, ... whose values are the index plus the mesh's first coordinate."""
    V = fem.functionspace(domain.mesh, ("Lagrange", compat.coordinate_map(domain.mesh).degree))

    def samples():
        u = fem.Function(V)
        for index in range(7, 7 + count):
            each(index)
            u.x.array[:] = index + V.tabulate_dof_coordinates()[:, 0]
            yield u

    description = {"name": NAME, "seed": 3, "start": 7, "count": count, **more}
    with staging(COMM, path) as folder:
        write_samples(
            path, folder, domain, V, samples(), make_record(domain, description), overwrite
        )


def contents(folder):
    return on_root(COMM, lambda: {p: p.is_file() and p.read_bytes() for p in folder.rglob("*")})


@pytest.mark.parametrize("suffix", SERIAL_FORMATS)
@pytest.mark.parametrize(
    ("points", "cells"),
    [
        (np.c_[POINTS, np.zeros(25)], ("triangle", TRIANGLES)),
        ([(0, 5, 0), (2, 5, 0), (2, 5, 1), (0, 5, 1)], ("quad", [[0, 1, 2, 3]])),
        ([(0, 0, 0), (1, 0, 0), (3, 0, 0)], ("line", [[0, 1], [1, 2]])),
        (
            [(0, 0, 0), (2, 0, 0), (0, 2, 0), (1, 0, 0), (1.1, 1.1, 0), (0, 1, 0)],
            ("triangle6", [range(6)]),
        ),
    ],
)
def test_results_keep_the_inputs_nodes_and_cells(shared_path, suffix, points, cells):
    path = shared_path / f"a&b{suffix}"
    write(path, domain_of(shared_path, points, cells))
    result = io.read_samples(path)
    np.testing.assert_array_equal(result.points, points)
    np.testing.assert_array_equal(result.cells, cells[1])
    np.testing.assert_allclose(result.values, [[7], [8]] + result.points[:, 0], atol=1e-13)
    assert result.record.items() >= {"name": NAME, "seed": 3, "version": __version__}.items()


def test_other_programs_read_the_results(shared_path):
    domain = domain_of(shared_path)
    for suffix in SERIAL_FORMATS:
        write(shared_path / f"a{suffix}", domain)
    expected = 8 + POINTS[:, 0]
    with np.load(shared_path / "a.npz") as archive:
        assert archive["indices"].tolist() == [7, 8]
        np.testing.assert_allclose(archive["values"][1], expected)
    grid = meshio.read(shared_path / "a.vtu")
    np.testing.assert_array_equal(grid.cells_dict["triangle"], TRIANGLES)
    np.testing.assert_allclose(grid.point_data[f"{NAME}_8"], expected)
    with XDMFFile(COMM, shared_path / "a.xdmf", "r") as file:
        assert integral(file.read_mesh(xpath="/Xdmf/Domain/Grid"), 1) == pytest.approx(1)
    with import_h5py().File(shared_path / "a.h5", locking=False) as heavy:
        np.testing.assert_allclose(heavy["samples/8"], expected)


def test_vtx_is_read_back_by_adios2(shared_path):
    path, domain = shared_path / "a.bp", domain_of(shared_path)
    write(path, domain, count=1)
    write(path, domain, overwrite=True)
    name, x, values = on_root(COMM, lambda: read_vtx(path))
    assert (name, len(values), io.read_record(path)["seed"]) == (NAME, 2, 3)
    np.testing.assert_allclose(np.unique(np.round(x, 12), axis=0)[:, :2], POINTS)
    np.testing.assert_allclose(values[1], 8 + x[:, 0])


@pytest.mark.parametrize("suffix", [*SERIAL_FORMATS, pytest.param(".bp", marks=pytest.mark.serial)])
@pytest.mark.parametrize("room", [500, 9000])
def test_a_failed_write_leaves_the_earlier_result_and_nothing_else(shared_path, suffix, room):
    path, domain = shared_path / f"a{suffix}", domain_of(shared_path)
    write(path, domain)
    before = contents(shared_path)
    with pytest.raises(OSError, match="Could not write .*a" + suffix), files_limited_to(room):
        write(path, domain, count=60, overwrite=True)
    assert contents(shared_path) == before


@pytest.mark.serial
def test_an_xdmf_pair_is_consistent_at_every_step_of_its_replacement(tmp_path):
    path, domain = tmp_path / "a.xdmf", domain_of(tmp_path)
    write(path, domain, count=1)
    counts = []

    def look(frame, event, function):
        if event == "c_return" and function in (os.replace, os.link, os.unlink):
            counts.append(len(io.read_samples(path).values))

    sys.setprofile(look)
    try:
        write(path, domain, count=3, overwrite=True)
    finally:
        sys.setprofile(None)
    assert counts == sorted(counts)
    assert set(counts) == {1, 3}


def test_a_file_that_appears_during_the_run_is_kept_and_so_is_the_result(shared_path):
    path = shared_path / "a.npz"
    with pytest.raises(FileExistsError, match="appeared during this run"):
        write(path, domain_of(shared_path), each=lambda _: on_root(COMM, path.touch))
    assert path.stat().st_size == 0
    with np.load(next(shared_path.glob("*.partial/data"))) as archive:
        assert archive["values"].shape == (2, 25)


def test_damaged_mismatched_and_newer_results_are_refused(shared_path):
    domain = domain_of(shared_path)
    write(shared_path / "new.npz", domain, format=3)
    with pytest.raises(ValueError, match="Upgrade"):
        io.read_samples(shared_path / "new.npz")
    with pytest.raises(ValueError, match="not written by dolfinx-riesz"):
        io.read_samples(shared_path / "mesh.vtu")
    write(shared_path / "a.xdmf", domain)
    write(shared_path / "b.xdmf", domain, seed=4)
    on_root(COMM, lambda: (shared_path / "b.h5").replace(shared_path / "a.h5"))
    with pytest.raises(ValueError, match="belongs to another run"):
        io.read_samples(shared_path / "a.xdmf")


@pytest.mark.parametrize("count", [1, 3])
def test_one_missing_byte_of_a_vtx_folder_is_noticed(shared_path, count):
    write(path := shared_path / "a.bp", domain_of(shared_path), count)
    record = io.read_record(path)
    assert on_root(COMM, lambda: remains.is_complete(path, record))
    on_root(COMM, lambda: os.truncate(path / "data.0", (path / "data.0").stat().st_size - 1))
    assert not on_root(COMM, lambda: remains.is_complete(path, record))


@pytest.mark.serial
@pytest.mark.parametrize(
    "settings",
    [{}, {"mode": "r+"}, {"locking": True}, {"locking": "best-effort"}, {"swmr": True}],
    ids=str,
)
def test_a_result_is_read_while_this_process_has_it_open(tmp_path, settings):
    write(path := tmp_path / "a.xdmf", domain_of(tmp_path))
    with import_h5py().File(tmp_path / "a.h5", **settings) as heavy:
        result = io.read_samples(path)
        assert remains.is_complete(path, result.record)
        np.testing.assert_array_equal(result.values[1], heavy["samples/8"])


HOLD_OPEN = """
import sys, h5py
with h5py.File("a.h5", "r+") as old, h5py.File("b.h5", "w", libver="latest") as new:
    for name in old:
        old.copy(name, new)
    new.flush()  # In this format the file itself says that it is open.
    print("open", flush=True)
    sys.stdin.read()
"""


@pytest.mark.serial
def test_a_result_is_read_while_another_process_has_it_open(tmp_path):
    for name in "a.xdmf", "b.xdmf":
        write(tmp_path / name, domain_of(tmp_path))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD_OPEN], cwd=tmp_path, **pipes) as other:
        assert other.stdout.readline() == b"open\n"
        for name in "a.xdmf", "b.xdmf":
            assert io.read_samples(tmp_path / name).values.shape == (2, 25)


@pytest.mark.serial
@pytest.mark.parametrize("part", ["a.h5", "a.npz", "a.vtu", "a.bp/md.0"])
def test_a_file_that_may_not_be_read_is_not_called_damaged(tmp_path, monkeypatch, part):
    monkeypatch.chdir(tmp_path)
    path = Path(part.replace(".h5", ".xdmf").removesuffix("/md.0"))
    write(path, domain_of(tmp_path))
    record, user = io.read_record(path), os.geteuid()
    os.chmod(part, 0)
    tmp_path.chmod(0o755)
    os.seteuid(user or 65534)  # Root may read anything.
    try:
        with pytest.raises(PermissionError, match=part):
            remains.is_complete(path, record)
    finally:
        os.seteuid(user)


@pytest.mark.serial
@pytest.mark.parametrize("suffix", SERIAL_FORMATS)
def test_files_of_format_1_stay_readable(suffix):
    """Never write these files again: add new ones for a new format."""
    result = io.read_samples(STORED / f"format_1{suffix}")
    assert result.points.tolist() == [[0, 0, 0], [2, 0, 0], [0, 1, 0]]
    assert result.cells.tolist() == [[0, 1, 2]]
    np.testing.assert_allclose(result.values, [[7, 9, 7], [8, 10, 8]])
    assert result.record.items() >= {"format": 1, "name": NAME, "seed": 3, "start": 7}.items()
