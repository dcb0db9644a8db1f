"""What the kernels' compiler leaves out, where their code is found, and what is said meanwhile."""

import gc
import importlib.util
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from helpers import files_limited_to

from dolfinx_riesz._runtime.compiler import lean_options
from dolfinx_riesz._runtime.jit import inline, kernel
from dolfinx_riesz._runtime.kernel_cache import compiled_count, unsaved_count

pytestmark = pytest.mark.serial

# Root may write anywhere, so the program hands its rights to nobody once it has its libraries.
PROGRAM = """
import os, sys
from mpi4py import MPI
import numba
from dolfinx_riesz._runtime import kernel_cache
from dolfinx_riesz._runtime.jit import kernel
kernel_cache.LONG = 0

def triple(x):
    return 3 * x

def run(stage, *numbers):
    print(stage, file=sys.stderr)
    triple.__qualname__, before = "triple", kernel_cache.compiled_count()
    assert list(map(kernel(triple), numbers)) == [3 * x for x in numbers]
    return kernel_cache.compiled_count() - before

def protect(top):
    for folder, _, _ in os.walk(top):
        os.chmod(folder, 0o555)

assert run("cold", 1, 1j) == 2 and run("warm", 1) == 0
numba.config.CACHE_DIR = "named"
assert run("named", 1.0) == 1
protect("named"), protect("__pycache__")
os.chmod(".", 0o777)
os.environ["XDG_CACHE_HOME"] = "own"
if os.geteuid() == 0:
    os.seteuid(65534)
assert run("both are read", 1, 1.0) == 0
assert run("a third takes what is new", True) == 1 and os.listdir("own")
protect("own")
assert run("all are read", 1, 1.0, True) == 0
assert run("none can be written", numba.float32(1)) == 1
"""


@pytest.fixture(scope="module")
def said(tmp_path_factory):
    """What the program printed at each stage, once its own checks have passed."""
    folder = tmp_path_factory.mktemp("caches")
    (folder / "program.py").write_text(PROGRAM)
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    # A relative name stays within reach of nobody, who may not enter the folders above.
    start = "exec(compile(open('program.py').read(), 'program.py', 'exec'))"
    done = subprocess.run(
        [sys.executable, "-c", start],
        cwd=folder,
        env=environment | {"DOLFINX_RIESZ_NOTICES": "1"},
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert done.returncode == 0, done.stderr
    stages = {}
    for line in done.stderr.splitlines():
        if line.startswith("dolfinx_riesz: "):
            stages[next(reversed(stages))].append(line)
        else:
            stages[line] = []
    return stages


def test_caches_that_cannot_be_written_are_read(said):
    assert said["warm"] == said["both are read"] == said["all are read"] == []


def test_compiling_is_announced_once_and_shows_progress(said):
    notice, first, second = said["cold"]
    assert "happens once" in notice and "`dolfinx-riesz compile`" in notice
    assert "1 kernels" in first and "2 kernels" in second
    assert len(said["named"]) == 1 and "3 kernels" in said["named"][0]
    assert "every run" in said["none can be written"][0]


@pytest.fixture
def scaled(tmp_path, monkeypatch):
    """Call a kernel as a new run would, and count what it compiles. Its files are in `tmp_path`."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def run(*numbers, factor=3):
        source, text = tmp_path / "scaling.py", f"def scaled(x):\n    return {factor} * x\n"
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        spec = importlib.util.spec_from_file_location("scaling", source)
        monkeypatch.setitem(sys.modules, "scaling", module := importlib.util.module_from_spec(spec))
        exec(compile(text, source, "exec"), vars(module))
        before = compiled_count()
        assert list(map(kernel(module.scaled), numbers)) == [factor * x for x in numbers]
        return compiled_count() - before

    return run


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:500] + bytes(200) + data[700:],
    ],
)
def test_a_damaged_kernel_is_compiled_again_and_kept(scaled, tmp_path, damage):
    assert scaled(1.5) == 1
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(damage(file.read_bytes()))
    assert (scaled(1.5), scaled(1.5)) == (1, 0)


def test_code_of_another_signature_or_source_is_never_run(scaled, tmp_path):
    assert scaled(2, 1.5) == 2
    first, second = tmp_path.rglob("*.nbc")
    old = {first: first.read_bytes(), second: second.read_bytes()}
    first.write_bytes(old[second])
    second.write_bytes(old[first])
    assert scaled(2, 1.5) == scaled(2, 1.5, factor=40) == 2
    for file, data in old.items():  # as a job with the earlier source would
        file.write_bytes(data)
    assert scaled(2, 1.5, factor=40) == 2


def test_a_full_cache_costs_only_the_compilation(scaled, tmp_path):
    before = unsaved_count()
    with files_limited_to(1000):
        assert scaled(1.5) == 1
    assert unsaved_count() == before + 1 and not list(tmp_path.glob("*/*"))
    assert (scaled(1.5), scaled(1.5)) == (1, 0)


@inline
def _first_row(block):
    return block[0]


@inline
def _sum(vector):
    total = 0.0
    for value in vector:
        total += value
    return total


def _reads_a_view(block):
    return _sum(block[0])


def _gets_a_view(block):
    return _sum(_first_row(block))


def _allocates(block):
    return _sum(block[0] + np.zeros(3))


def _assigns_a_slice(block):
    block[1] = block[0]
    return _sum(block[1])


def _picks_by_an_array(block):
    return _sum(block[0][block[0] > 0])


def _returns_its_argument(block):
    return block[0]


@pytest.mark.parametrize(
    "function",
    [
        _reads_a_view,
        _gets_a_view,
        _allocates,
        _assigns_a_slice,
        _picks_by_an_array,
        _returns_its_argument,
    ],
)
def test_references_are_counted_wherever_one_is_owned(function):
    compiled, block = numba.njit(**lean_options())(function), np.arange(6.0).reshape(2, 3)
    before = sys.getrefcount(block)
    assert np.sum(compiled(block)) == 3
    gc.collect()
    assert sys.getrefcount(block) == before and gc.isenabled()
    (code,) = compiled.inspect_llvm().values()
    assert ("NRT_decref" in code) == (function is not _reads_a_view or not lean_options())


def test_python_cannot_call_an_inline_function():
    assert kernel(_reads_a_view)(np.ones((1, 2))) == 2
    with pytest.raises(TypeError, match="Only a kernel"):
        _sum(np.ones(2))
