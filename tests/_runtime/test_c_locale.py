"""Under a locale with a decimal comma, such as Qt sets, everything gives the same numbers."""

import locale
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from helpers import gather, lagrange, square

import dolfinx_riesz as dr
from dolfinx_riesz.cli.main import main

DEFINITION = """LC_NUMERIC
decimal_point "<U002C>"
thousands_sep "<U002E>"
grouping 3
END LC_NUMERIC
"""
CHARACTERS = "".join(f"<U{code:04X}> \\x{code:02x}\n" for code in range(128))


@pytest.fixture(scope="module")
def comma(tmp_path_factory):
    """A block with a real locale that has a decimal comma."""
    if not shutil.which("localedef"):
        pytest.skip("localedef is missing")
    folder = tmp_path_factory.mktemp("locales")
    (folder / "definition").write_text(DEFINITION)
    (folder / "characters").write_text(f"<code_set_name> ASCII\nCHARMAP\n{CHARACTERS}END CHARMAP\n")
    # It complains of the categories that are left out.
    command = "localedef -c -i ./definition -f ./characters ./comma"
    subprocess.run(command.split(), cwd=folder, env=os.environ, capture_output=True)

    @contextmanager
    def block():
        before = locale.setlocale(locale.LC_NUMERIC)
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("LOCPATH", str(folder))
            locale.setlocale(locale.LC_NUMERIC, "comma")
            try:
                assert locale.str(0.5) == "0,5"
                yield
            finally:
                locale.setlocale(locale.LC_NUMERIC, before)

    return block


@pytest.mark.parametrize(
    "method",
    [
        dr.CIM(solver="iterative"),
        dr.CIM(
            0.1, petsc_options={"pc_type": "gamg", "ksp_rtol": 1.5e-9, "pc_gamg_threshold": "0.1"}
        ),
        dr.Spectral(5),
    ],
)
def test_petsc_reads_our_options_and_a_users(comma, method):
    V = lagrange(square(30))

    def sample():
        with dr.RieszField(V, 0.5, method=method) as field:
            return gather(field.sample(1))

    with comma():
        found = sample()
        assert locale.str(0.5) == "0,5"
    np.testing.assert_allclose(found, sample(), atol=1e-8)


@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
def test_the_command_writes_the_same_file(comma, suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plot.csv").write_text("x,y\n0,0\n2.5,0\n2.1,1.2\n0,2.5\n")
    words = f"sample plot.csv --cell-size 0.5 --hurst 0.4 --overwrite -o x{suffix}".split()
    with comma():
        assert main(words) == 0
        assert locale.str(0.5) == "0,5"  # gmsh sets a locale of its own when it starts.
    written = Path(f"x{suffix}").read_bytes()
    assert main(words) == 0
    assert Path(f"x{suffix}").read_bytes() == written
