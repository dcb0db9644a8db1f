"""What all readers share: size limits, text decoding, and reading on one rank for all."""

import codecs
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from mpi4py import MPI

from dolfinx_riesz._runtime.collective import collective, require_same, warn
from dolfinx_riesz._runtime.disk import require_existing

type PathLike = str | os.PathLike[str]

MIB = 2**20
MAX_TEXT_BYTES = 256 * MIB  # tables and outlines
MAX_ROWS = 2_000_000  # of a table, or features of a layer

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# How files begin that people meet under another format's suffix.
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or an .xlsx workbook",
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "a gzip archive",
    b"SQLite format 3": "a GeoPackage or another SQLite database",
    b"\x00\x00\x27\x0a": "a Shapefile",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"CDF\x01": "a netCDF file",
    b"CDF\x02": "a netCDF file",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a binary NumPy array",
    b"%PDF-": "a PDF document",
    b"version https://git-lfs": "a Git LFS pointer to a file that was not fetched",
    b"<!doctype html": "a web page",
    b"<html": "a web page",
    b"<?xml": "XML, such as KML",
    b"<kml": "XML, such as KML",
}


def read_on_root[T](
    comm: MPI.Comm,
    path: PathLike,
    read: Callable[[Path, list[str]], T],
    flags: Mapping[str, str] | None = None,
) -> T | None:
    """Call `read(path, notices)` on rank 0, which alone gets the result. Collective.

    Its error is raised on every rank, and each notice that it appends becomes a warning.
    Messages about tables advise the flags of observations, and `flags` has this file's for them.
    """

    def reworded(text: str) -> str:
        return re.sub(r"--[a-z-]+", lambda flag: (flags or {}).get(flag[0], flag[0]), text)

    with collective(comm):
        file = Path(path)
    require_same(comm, path=str(file))
    notices: list[str] = []
    with collective(comm):
        try:
            result = read(file, notices) if comm.rank == 0 else None
        except Exception as error:
            if type(error) is ValueError:
                error.args = (reworded(str(error)),)
            # GEOS and GDAL pass on the name of C++'s exception.
            exhausted = isinstance(error, MemoryError) and str(file) not in str(error)
            if not (exhausted or "std::bad_alloc" in str(error)):
                raise
            raise MemoryError(
                f"Memory ran out while {file} was read. Give rank 0 more, or use a smaller file."
            ) from error
    for notice in comm.bcast(notices):
        warn(comm, f"{file}: {reworded(notice)}")
    return result


def check_file(path: Path, limit: int, remedy: str) -> None:
    """Raise unless `path` is a file that holds between 1 and `limit` bytes."""
    require_existing(path)
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file. Give the name of one.")
    size = path.stat().st_size
    if size == 0:
        raise ValueError(f"{path} is empty. Save or copy it again.")
    if size > limit:
        raise ValueError(
            f"{path} holds {size / MIB:,.0f} MiB, over the limit of {limit // MIB:,} MiB. {remedy}"
        )


def require_few_rows(path: Path, count: int) -> None:
    """Raise if a table is over the limit."""
    if count > MAX_ROWS:
        raise ValueError(f"{path} has {count:,} rows, over the limit of {MAX_ROWS:,}. Thin it out.")


def format_by_signature(path: Path) -> str | None:
    """What the file is by its first bytes, in words, unless it is plain text or unknown."""
    with path.open("rb") as file:
        start = file.read(256).removeprefix(codecs.BOM_UTF8).lstrip().lower()
    return next((name for s, name in _SIGNATURES.items() if start.startswith(s.lower())), None)


def choose_layer(
    path: Path, noun: str, names: list[str], fitting: list[str], given: str | None
) -> str:
    """The layer or sheet that was asked for, or else the only one of those `fitting`."""
    if given is None and len(fitting) == 1:
        return fitting[0]
    if given is not None and given in names:
        return given
    cause = f"several {noun}s that could be meant" if given is None else f"no {noun} {given!r}"
    raise ValueError(
        f"{path} has {cause}. Choose from {', '.join(map(repr, names if given else fitting))} "
        "with layer= (--observations-layer)."
    )


def counted(count: int, noun: str) -> str:
    """Words such as '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a table or outline, with plain line ends.

    A byte-order mark decides the encoding. Without one or `encoding`, bytes that are not UTF-8
    become U+FFFD: numbers read the same in every code page, so only names need to know it.
    """
    check_file(path, MAX_TEXT_BYTES, "Keep only the columns and points that you need.")
    if other := format_by_signature(path):
        raise ValueError(
            f"{path} is {other}, not what its name says. Give it its own suffix, or export the "
            "data as CSV or GeoJSON."
        )
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if encoding is None and abs(even - odd) > len(data[:4096]) / 4:  # ASCII, two bytes a letter
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding) if encoding else data.decode(errors="replace")
    except LookupError:
        raise ValueError(f"{encoding!r} is no known encoding. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise ValueError(f"{path} is not {encoding} text ({error}). Save it as UTF-8.") from None
    if "\0" in text:
        raise ValueError(f"{path} holds NUL bytes, so it is not text. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
