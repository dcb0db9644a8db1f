"""Have C libraries read and write numbers with a decimal point, whatever the program's locale."""

import ctypes
import locale
from collections.abc import Iterator
from contextlib import contextmanager

_LIBC = ctypes.CDLL(None)
_LIBC.newlocale.argtypes = ctypes.c_int, ctypes.c_char_p, ctypes.c_void_p
_LIBC.uselocale.argtypes = _LIBC.duplocale.argtypes = _LIBC.freelocale.argtypes = [ctypes.c_void_p]
_LIBC.newlocale.restype = _LIBC.uselocale.restype = _LIBC.duplocale.restype = ctypes.c_void_p


@contextmanager
def decimal_point() -> Iterator[None]:
    """Within the block this thread has C's own format of numbers. Other threads keep theirs.

    Qt, for one, adopts the user's locale, and under a decimal comma `strtod` stops at a point.
    """
    if locale.localeconv()["decimal_point"] == ".":
        yield
        return
    before = _LIBC.uselocale(None)
    plain = _LIBC.newlocale(1 << locale.LC_NUMERIC, b"C", _LIBC.duplocale(before))
    _LIBC.uselocale(plain)
    try:
        yield
    finally:
        _LIBC.uselocale(before)
        _LIBC.freelocale(plain)


@contextmanager
def locale_restored() -> Iterator[None]:
    """Undo what the block does to the program's locale, as gmsh does when it starts."""
    before = locale.setlocale(locale.LC_ALL)
    try:
        yield
    finally:
        locale.setlocale(locale.LC_ALL, before)
