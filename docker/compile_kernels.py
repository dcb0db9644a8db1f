"""Compile the kernels into the package, for each level of x86-64 that the builder can run."""

import os
import shutil
import site
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import shipped_kernels


def main():
    """Fill the package's own cache for each level, and have every Python select one from now on."""
    # Numba may compare a source's time with its cache's, and an image keeps only whole seconds.
    for file in Path(find_spec("dolfinx_riesz").origin).parent.rglob("*.py"):
        os.utime(file, (int(file.stat().st_mtime),) * 2)
    levels = shipped_kernels.levels()
    inherited = {name: text for name, text in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as scratch:
        caches = {"XDG_CACHE_HOME": scratch, "MPLCONFIGDIR": scratch, "OMP_NUM_THREADS": "1"}
        for level in levels:  # One at a time, since they share numba's index files.
            command = sys.executable, "-m", "dolfinx_riesz", "compile"
            environment = inherited | caches | shipped_kernels.settings(level)
            subprocess.run(command, cwd=scratch, env=environment, check=True)
    packages = Path(site.getsitepackages()[0])
    shutil.copy(shipped_kernels.__file__, packages)
    selection = f"import shipped_kernels; shipped_kernels.select({levels!r})\n"
    (packages / "shipped_kernels.pth").write_text(selection)


if __name__ == "__main__":
    main()
