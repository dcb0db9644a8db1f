"""The pass on several ranks runs a half that the commit chooses, and that can be repeated."""

import re
import shutil
import subprocess

import halves
import pytest

pytestmark = pytest.mark.serial
SUITE = """
import pytest
from mpi4py import MPI

@pytest.mark.parametrize("case", range(40))
def test_long(case):
    assert set(MPI.COMM_WORLD.allgather(case)) == {case}
"""


@pytest.mark.parametrize(("cases", "kept"), [(1, 1), (8, 8), (12, 8), (41, 20)])
def test_only_long_lists_are_halved(cases, kept):
    assert len(set(halves.choose(range(cases), "test", "seed"))) == kept


def test_every_case_gets_its_turn():
    chosen = [halves.choose(range(100), "test", f"{commit:07x}") for commit in range(20)]
    assert set().union(*chosen) == set(range(100))


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_commit_is_the_seed(tmp_path, monkeypatch):
    for name in ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE"):  # A hook of git sets these.
        monkeypatch.delenv(name, raising=False)

    def git(words):
        settings = "-c user.name=A -c user.email=a@example.org -c commit.gpgsign=false"
        return subprocess.check_output(f"git {settings} {words}".split(), cwd=tmp_path, text=True)

    git("init")
    for message in ("first", "second"):
        git(f"commit --allow-empty -m {message}")
        assert halves.seed_of(tmp_path) == git("rev-parse HEAD")[:7]


@pytest.mark.parametrize("variable", ["PATH", "GIT_DIR"], ids=["no program", "no repository"])
def test_without_git_the_code_is_the_seed(variable, tmp_path, monkeypatch):
    monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "dolfinx_riesz").mkdir()
    seeds = []
    for code in ("x = 1", "x = 2", "x = 1"):
        (tmp_path / "dolfinx_riesz/module.py").write_text(code)
        seeds.append(halves.seed_of(tmp_path))
    assert seeds[0] == seeds[2] != seeds[1]


def test_the_ranks_agree_and_the_printed_flag_repeats_their_choice(run_mpi, tmp_path):
    (tmp_path / "test_suite.py").write_text(SUITE)

    def run(*flags):
        output = run_mpi(2, "-m", "pytest", "-p", "conftest", "-q", "-rp", *flags).stdout
        return set(map(int, re.findall(r"PASSED \S+\[(\d+)\]", output))), output

    def half(seed):
        return set(halves.choose(range(40), "test_suite.py::test_long", seed))

    cases, output = run()
    flag, seed = re.search(r"Repeat this choice: (\S+) (\S+)", output).groups()
    assert cases == half(seed)
    assert run(flag, "other")[0] == half("other") != cases
    assert run("--all-cases")[0] == set(range(40))
