"""Let numba find the image's compiled kernels, if this processor can run them.

Every Python in the image calls `select` as it starts. Numba files machine code under the processor
that it was compiled for, so the kernels are compiled for whole levels of x86-64, and numba is told
to target the highest level that it runs on. With no kernels for any, nothing changes.
"""

import os
from contextlib import suppress

_V3 = "cx16 lahf_lm popcnt pni ssse3 sse4_1 sse4_2 avx avx2 bmi1 bmi2 f16c fma abm movbe xsave"
_LEVELS = {"x86-64-v3": _V3, "x86-64-v4": f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl"}


def levels(cpuinfo="/proc/cpuinfo"):
    """Those that this processor can run, the highest last."""
    with open(cpuinfo) as file:
        flags = set(next((line for line in file if line.startswith("flags")), "").split())
    return [level for level, needed in _LEVELS.items() if flags.issuperset(needed.split())]


def settings(level):
    """The environment in which numba compiles for `level`."""
    return {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": ""}


def select(shipped):
    """Target the highest of the `shipped` levels that runs here, unless the user chose a target."""
    if "NUMBA_CPU_NAME" not in os.environ:
        with suppress(OSError, IndexError):
            os.environ.update(settings([level for level in levels() if level in shipped][-1]))
