"""A program written against a release keeps working, and its seeds keep their samples."""

import json
from pathlib import Path

import numpy as np
import pytest
from release import pinned

COMMITS = ["784eca7"]
RECORDS = {c: json.loads(Path(__file__).with_name(f"{c}.json").read_text()) for c in COMMITS}
RELEASES = pytest.mark.parametrize("release", COMMITS)


@RELEASES
def test_every_call_is_still_valid(release):
    present = pinned.public_objects()
    for name, before in RECORDS[release]["names"].items():
        assert name in present
        if before is not None:
            now = pinned.parameters(present[name])
            positional = [p for p in before if p[1] != "KEYWORD_ONLY"]
            assert now[: len(positional)] == positional, name
            assert [p for p in before if p not in now] == [], name
            assert [p for p in now if p not in before and p[2] is None] == [], name


@RELEASES
def test_every_flag_is_still_known(release):
    for command, flags in RECORDS[release]["flags"].items():
        assert set(flags) <= set(pinned.flags()[command])


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in COMMITS for name in RECORDS[r]["samples"]]
)
def test_a_seed_keeps_its_sample(release, name):
    expected = np.array(RECORDS[release]["samples"][name])
    np.testing.assert_allclose(pinned.values(name), expected, atol=1e-7 * np.abs(expected).max())
