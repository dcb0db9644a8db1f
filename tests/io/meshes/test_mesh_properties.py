"""Every spelling of a mesh reads back the same, and no damage to a file gets past the checks."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import WRITERS, sample

from dolfinx_riesz.io.meshes.partition import partition
from dolfinx_riesz.io.meshes.read import read_arrays

pytestmark = [pytest.mark.serial, pytest.mark.parametrize("suffix", WRITERS)]
RANDOM = st.randoms(use_true_random=True)


@given(rng=RANDOM)
def test_any_spelling_reads_back_the_same(suffix, rng):
    mesh, notices = sample(rng), []
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[suffix](rng, mesh, path := Path(folder, "a" + suffix))
        found = read_arrays(path, None, None, notices)
    assert [notice for notice in notices if not notice.startswith("split")] == []
    row = {tuple(x): i for i, x in enumerate(mesh.points.tolist())}
    node = np.array([row[tuple(x)] for x in found.points.tolist()])  # equal to the last bit

    def sources(cells):
        """For each cell that was read, the one that was written and contains it."""
        written = list(map(set, mesh.cells))
        return sorted(i for c in node[cells] for i, cell in enumerate(written) if cell >= set(c))

    parts = [1 + len(cell) - found.cells.shape[1] for cell in mesh.cells]
    expected = np.repeat(np.arange(len(parts)), parts)
    assert sources(found.cells) == expected.tolist()
    for tag in set(mesh.tags) if suffix != ".stl" else []:
        cells = np.vstack([rows for group, rows in found.groups.items() if group.name == str(tag)])
        assert sources(cells) == expected[np.array(mesh.tags)[expected] == tag].tolist()


def damaged(rng, data):
    at = rng.randrange(len(data))
    word = rng.choice([b"-1", b"0", b"7", b"99999999999", b"nan", b"1e999", b" ", b"\n", b"\xff"])
    return rng.choice(
        [
            data[: at + 1],
            data[:at] + rng.randbytes(1) + data[at + 1 :],
            data[:at] + word + data[at + len(word) :],
            data[:at] + word + data[at:],
            data[:at] + data[at + rng.randint(1, 40) :],
        ]
    )


@settings(max_examples=12)
@given(rng=RANDOM)
def test_a_damaged_file_gives_a_clear_error_or_a_valid_mesh(suffix, rng):
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[suffix](rng, sample(rng), path := Path(folder, "a" + suffix))
        whole = path.read_bytes()
        for _ in range(8):
            path.write_bytes(damaged(rng, whole))
            try:
                found = read_arrays(path, None, None, [])
            except (ValueError, FileNotFoundError) as error:
                assert str(error).startswith(f"{path} ") and str(error).endswith(".")
                assert "Error" not in str(error)
                continue
            assert np.isfinite(found.points).all()
            assert np.unique(found.cells).tolist() == list(range(len(found.points)))
            assert np.diff(np.sort(found.cells)).all()
            topology = partition(MPI.COMM_SELF, found).mesh.topology
            assert topology.index_map(topology.dim).size_global == len(found.cells)
