"""A small file that states a huge mesh is refused by name, before memory is spent on it."""

import base64
import tracemalloc
import zlib

import numpy as np
import pytest
from mesh_helpers import midpoints, text

from dolfinx_riesz import io
from dolfinx_riesz._runtime.hdf5 import import_h5py
from dolfinx_riesz.io.meshes import limits

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]

CELLS, BYTES = "cells, over the limit of 50,000,000", "MiB of data, over the limit of 4,096 MiB"
TRIANGLE = '<Topology Type="Triangle"><DataItem>0 1 2</DataItem></Topology>'
CORNERS = '<Geometry Type="XY"><DataItem>0 0 1 0 0 1</DataItem></Geometry>'
STEPS = (
    '<Geometry Type="ORIGIN_DXDYDZ"><DataItem>0 0 0</DataItem><DataItem>1 1 1</DataItem></Geometry>'
)
VTK = "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nSPACING 1 1 1\nDIMENSIONS "


def xdmf(*grids):
    pieces = "".join(f"<Grid>{grid}</Grid>" for grid in grids)
    return f'<Xdmf><Domain><Grid GridType="Collection">{pieces}</Grid></Domain></Xdmf>'


def heavy(tag, kind, name, more=""):
    return f'<{tag} Type="{kind}" {more}><DataItem Format="HDF">a.h5:{name}</DataItem></{tag}>'


def box(dimensions):
    return f'<Topology Type="3DCoRectMesh" Dimensions="{dimensions}"/>{STEPS}'


def vtu(cells, blocks):
    """Its points are so many compressed blocks of 1 GiB, by their header."""
    packed = zlib.compress(b"")
    header = np.array([blocks, 2**30, 0, *[len(packed)] * blocks], "<u4").tobytes()
    return (
        '<VTKFile type="UnstructuredGrid" compressor="vtkZLibDataCompressor"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="3" NumberOfCells="{cells}"><Points><DataArray type="Float64" '
        f'format="binary">{base64.b64encode(header + packed * blocks).decode()}</DataArray>'
        "</Points></Piece></UnstructuredGrid></VTKFile>"
    )


@pytest.fixture
def folder(tmp_path):
    """With arrays that take no room on the disk. The test may take no more than 50 MB."""
    with import_h5py().File(tmp_path / "a.h5", "w") as file:
        shapes = {"cells": (6 * 10**7, 3), "half": (3 * 10**7, 3), "list": (24 * 10**7,)}
        for name, shape in (shapes | {"points": (10**9, 2)}).items():
            file.create_dataset(name, shape, "i8", chunks=True)
    tracemalloc.start()
    yield tmp_path
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        ("xmf", xdmf(heavy("Topology", "Triangle", "cells") + CORNERS), f"60,000,000 {CELLS}"),
        ("xmf", xdmf(heavy("Topology", "Triangle", "list") + CORNERS), f"80,000,000 {CELLS}"),
        ("xmf", xdmf(heavy("Topology", "Mixed", "list", 'Dimensions="60000000"') + CORNERS), CELLS),
        ("xmf", xdmf(*[heavy("Topology", "Triangle", "half") + CORNERS] * 2), CELLS),
        ("xmf", xdmf(TRIANGLE + heavy("Geometry", "XY", "points")), BYTES),
        ("xmf", xdmf(box("100000 100000 100000")), CELLS),
        ("xmf", xdmf(*[box("301 301 301")] * 2), f"54,000,000 {CELLS}"),
        ("vtk", VTK + "1 1 40000000000", CELLS),
        ("vtu", vtu(60_000_000, 1), CELLS),
        ("vtu", vtu(1, 5), BYTES),
    ],
    ids=range(10),
)
def test_the_limit_is_named(folder, suffix, content, message):
    with pytest.raises(ValueError, match=message):
        io.read_mesh(text(folder / f"a.{suffix}", content))


def test_exodus_is_counted_before_it_is_read(folder):
    with import_h5py().File(folder / "a.h5", "a") as file:
        file["connect1"] = file["connect2"] = file["half"]
    with pytest.raises(ValueError, match=f"60,000,000 {CELLS}"):
        io.read_mesh((folder / "a.h5").rename(folder / "a.exo"))


@pytest.mark.parametrize(
    ("suffix", "content"),
    [("vtk", VTK + "301 301 301"), ("xmf", xdmf(box("301 301 301")))],
    ids=range(2),
)
def test_a_mesh_within_the_limits_must_fit_in_memory(folder, monkeypatch, suffix, content):
    monkeypatch.setattr(limits, "available_bytes", lambda: 8e9)
    with pytest.raises(MemoryError, match=r"27,000,000 cells that need over 21\.6 GB .* 8 GB is"):
        io.read_mesh(text(folder / f"a.{suffix}", content))


def test_only_the_wanted_parts_of_large_files_are_read(folder):
    with (folder / "steps").open("wb") as file:
        file.seek(2**33)
        file.write(np.array([0, 0, 3, 0, 0, 3], "<f4").tobytes())
    points = f'<DataItem Format="Binary" Dimensions="3 2" Seek="{2**33}">steps</DataItem>'
    vectors = heavy("Attribute", "Vector", "cells", 'Center="Cell"')
    content = xdmf(f'{TRIANGLE}<Geometry Type="XY">{points}</Geometry>{vectors}')
    assert io.read_mesh(text(folder / "a.xmf", content)).mesh.geometry.x.max() == 3


def test_an_abaqus_range_may_stand_for_all(folder):
    content = (
        "*Nset, nset=odd, generate\n1, 9999999999, 2\n*Node\n1, 0, 0\n2, 0, 1\n700001, 2, 0\n"
        "*Element, type=CPS3\n1, 1, 700001, 2\n"
    )
    assert midpoints(io.read_mesh(text(folder / "a.inp", content)), "odd").tolist() == [[1, 0, 0]]
