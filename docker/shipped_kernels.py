"""Point numba at the image's compiled kernels, if this processor can run them.

Every Python in the image calls `select` as it starts. Numba files machine code under the processor
that it was compiled for, so the kernels are compiled for whole levels of x86-64, and numba is told
to target the highest level that it runs on. With no kernels for that level, nothing changes.
"""

import os
from contextlib import suppress

STORE = "/opt/dolfinx-riesz/kernels"
_V3 = "cx16 lahf_lm popcnt pni ssse3 sse4_1 sse4_2 avx avx2 bmi1 bmi2 f16c fma abm movbe xsave"
_LEVELS = {"x86-64-v3": _V3, "x86-64-v4": f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl"}


def levels(cpuinfo="/proc/cpuinfo"):
    """Those that this processor can run, the highest last."""
    with open(cpuinfo) as file:
        flags = set(next((line for line in file if line.startswith("flags")), "").split())
    return [level for level, needed in _LEVELS.items() if flags.issuperset(needed.split())]


def settings(level, cache):
    """The environment in which numba compiles for `level` and keeps the code in `cache`."""
    return {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": cache}


def select():
    """Copy the kernels into the user's cache, since numba reads none that it cannot write."""
    if "NUMBA_CPU_NAME" in os.environ or "NUMBA_CACHE_DIR" not in os.environ:
        return
    with suppress(OSError, IndexError):
        level = levels()[-1]
        with open(f"{STORE}/build") as file:
            cache = f"{os.environ['NUMBA_CACHE_DIR']}/{level}-{file.read()}-{os.getuid()}"
        if not os.path.isdir(cache):
            _copy(f"{STORE}/{level}", cache)
        os.environ.update(settings(level, cache))


def _copy(source, target):
    import shutil

    staged = f"{target}.{os.urandom(4).hex()}"
    try:
        shutil.copytree(source, staged)
        os.rename(staged, target)
    except OSError:
        shutil.rmtree(staged, ignore_errors=True)
        if not os.path.isdir(target):  # Otherwise another rank was first.
            raise
