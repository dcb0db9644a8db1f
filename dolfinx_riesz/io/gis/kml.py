"""KML may list several islands in one `innerBoundaryIs`, of which GDAL would keep only the last."""

import re
import zipfile
import zlib
from pathlib import Path

_INNER = re.compile(rb"<((?:\w+:)?innerBoundaryIs)>.*?</\1>", re.DOTALL)
_RING_THEN_RING = re.compile(rb"(</(?:\w+:)?LinearRing>)(?=.*?<(?:\w+:)?LinearRing\b)", re.DOTALL)


def with_rings_apart(path: Path, folder: Path) -> Path:
    """A .kml or .kmz file with one ring in each such element: `path`, or a copy in `folder`."""
    copy = folder / path.name
    if path.suffix.lower() == ".kml":
        if (repaired := _apart(text := path.read_bytes())) == text:
            return path
        copy.write_bytes(repaired)
        return copy
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.lower().endswith(".kml")]
            texts = {name: archive.read(name) for name in names}
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError):
        return path  # GDAL will name the fault.
    if all(_apart(text) == text for text in texts.values()):
        return path
    with zipfile.ZipFile(copy, "w") as archive:
        for name, text in texts.items():
            archive.writestr(name, _apart(text))
    return copy


def _apart(text: bytes) -> bytes:
    def split(inner: re.Match[bytes]) -> bytes:
        return _RING_THEN_RING.sub(rb"\1</%b><%b>" % (inner[1], inner[1]), inner[0])

    return _INNER.sub(split, text)
