"""A program written against a release keeps working, with the same samples and its stored files."""

import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import COMM
from release import pinned, stored

import dolfinx_riesz as dr

HERE = Path(__file__).parent
RECORDS = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
sample = cache(pinned.values)  # Several releases pin the same one.
# That release took what the mesh misses for independent errors, and so gave these a wrong law.
# Their priors keep their samples, and tests/inference has the right law.
CORRECTED = {
    ("6c20195", name)
    for name in ("fit, posterior", "matern fit, posterior", "riesz fit, posterior")
}
# A signed field gets a diverging colour map, unless the call names another.
NEW_DEFAULTS = {("diagnostics.plot", "cmap")}


def releases_with(section):
    return pytest.mark.parametrize("release", [r for r in RECORDS if section in RECORDS[r]])


def entries_of(section):
    entries = [(r, name) for r, record in RECORDS.items() for name in record.get(section, ())]
    return pytest.mark.parametrize(("release", "name"), entries)


def assert_unchanged(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def assert_kept(release, name, found, expected):
    """A corrected posterior still has the same data and the same white noise."""
    if (release, name) in CORRECTED:
        assert np.sqrt(np.mean((found - expected) ** 2)) < 0.4 * np.std(expected)
    else:
        assert_unchanged(found, expected)


@pytest.fixture
def among_stored_files(release, shared_path, monkeypatch):
    if COMM.rank == 0:
        shutil.copytree(HERE / release, shared_path, dirs_exist_ok=True)
    COMM.Barrier()
    monkeypatch.chdir(shared_path)


def test_the_records_are_found():
    assert {"784eca7", "6c20195"} <= RECORDS.keys()


@releases_with("names")
def test_every_call_is_still_valid(release):
    present = pinned.public_objects()
    for name, before in RECORDS[release]["names"].items():
        assert name in present
        if before is not None:
            now = pinned.parameters(present[name])
            positional = [p for p in before if "POSITIONAL" in p[1]]
            assert now[: len(positional)] == positional, name
            changed = [p for p in before if p not in now]
            assert [p for p in changed if (name, p[0]) not in NEW_DEFAULTS] == [], name
            assert {p[0] for p in changed} <= {p[0] for p in now}, name
            assert [p for p in now if p not in before and p[2] is None] == [], name


@releases_with("members")
def test_results_keep_their_attributes_and_keys(release):
    present = pinned.members()
    for call, names in RECORDS[release]["members"].items():
        assert set(names) <= set(present[call]), call


@releases_with("flags")
def test_every_flag_is_still_known(release):
    for command, flags in RECORDS[release]["flags"].items():
        assert set(flags) <= set(pinned.flags()[command])


@entries_of("samples")
def test_a_seed_keeps_its_sample(release, name):
    assert_kept(release, name, sample(name), RECORDS[release]["samples"][name])


@entries_of("stored")
@pytest.mark.usefixtures("among_stored_files")
def test_a_stored_file_keeps_its_meaning(release, name):
    assert_kept(release, name, stored.values(name), RECORDS[release]["stored"][name])


@releases_with("stored")
@pytest.mark.usefixtures("among_stored_files")
def test_a_stopped_run_goes_on_from_its_own_samples(release, capsys):
    folder = HERE / release / "run.npz.stopped.partial"
    layout = [("values", "<f8", stored.NODES), ("checksum", "<u4")]
    kept = np.fromfile(folder / "samples", layout, stored.KEPT)["values"]
    stored.run(stored.RUN)
    assert COMM.rank > 0 or f"after {stored.KEPT} of" in capsys.readouterr().out
    np.testing.assert_array_equal(dr.io.read_samples("run.npz").values[: stored.KEPT], kept)
    assert COMM.rank > 0 or not Path(folder.name).exists()
