"""Read a layer from a GIS file. All formats but GeoJSON need pyogrio, an optional dependency."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dolfinx_riesz.io.gis.features import Layer, as_feature
from dolfinx_riesz.io.gis.geojson import GEOJSON_SUFFIXES, read_geojson
from dolfinx_riesz.io.gis.kml import with_rings_apart
from dolfinx_riesz.io.gis.wkb import from_wkb
from dolfinx_riesz.io.source import (
    MAX_ROWS,
    MIB,
    check_file,
    choose_layer,
    format_by_signature,
    require_few_rows,
)

# Each format, and a word of what `format_by_signature` says about a file that is in it.
_FORMATS = {
    ".shp": ("a Shapefile", "Shapefile"),
    ".zip": ("a zipped Shapefile", "zip archive"),
    ".gpkg": ("a GeoPackage", "GeoPackage"),
    ".kml": ("KML", "KML"),
    ".kmz": ("KMZ", "zip archive"),
}
GIS_SUFFIXES = tuple(_FORMATS)
FEATURE_SUFFIXES = GEOJSON_SUFFIXES + GIS_SUFFIXES
_MAX_BYTES = 4096 * MIB
# GDAL gives every placemark these, which say how to draw it.
_KML_STYLE = "timestamp begin end altitudeMode tessellate extrude visibility drawOrder icon"


def read_layer(
    path: Path,
    kinds: Sequence[str],
    notices: list[str],
    name: str | None,
    encoding: str | None = None,
    attributes: bool = True,
) -> Layer:
    """The named layer, or the only one with the first of the `kinds` that any layer has.

    Those are "Polygon", "LineString" or "Point".
    """
    if path.suffix.lower() in GEOJSON_SUFFIXES:
        return read_geojson(path)
    _check_format(path)
    if path.suffix.lower() == ".shp":
        _check_shapefile(path, [".shx", ".dbf"] if attributes else [".shx"])
    with TemporaryDirectory() as folder:
        source = _dataset(path)
        if path.suffix.lower() in (".kml", ".kmz"):
            source = str(with_rings_apart(Path(source), Path(folder)))
        columns: dict[str, Any] = {"encoding": encoding} if attributes else {"columns": []}
        return _read(path, source, kinds, notices, name, columns)


def _read(
    path: Path,
    source: str,
    kinds: Sequence[str],
    notices: list[str],
    name: str | None,
    columns: dict[str, Any],
) -> Layer:
    pyogrio = _import_pyogrio(path)
    with _reporting(path, notices):
        types = {str(n): t for n, t in pyogrio.list_layers(source) if t is not None}
        fitting = list(types)
        for kind in kinds if name is None and len(types) > 1 else ():
            if fitting := [n for n, t in types.items() if _holds(pyogrio, source, n, t, kind)]:
                break
    if not types or not (fitting or name):
        raise ValueError(f"{path} has no layer of {kinds[0].lower()}s. Export one.")
    name = choose_layer(path, "layer", list(types), fitting, name)
    with _reporting(path, notices):
        meta, _, shapes, fields = pyogrio.raw.read(
            source, layer=name, max_features=MAX_ROWS + 1, datetime_as_string=True, **columns
        )
        geometries = [from_wkb(shape) for shape in shapes]
    require_few_rows(path, len(shapes))
    skipped = _KML_STYLE.split() if path.suffix.lower() in (".kml", ".kmz") else []
    values = {n: _plain(v) for n, v in zip(meta["fields"], fields, strict=True) if n not in skipped}
    features = [
        as_feature(geometry, {title: column[row] for title, column in values.items()})
        for row, geometry in enumerate(geometries)
    ]
    return Layer(features, meta["crs"])


def companions(path: Path) -> list[Path]:
    """The files beside a Shapefile that hold its index, attributes, system and encoding."""
    suffixes = (".shx", ".dbf", ".prj", ".cpg") if path.suffix.lower() == ".shp" else ()
    spellings = [(path.with_suffix(s), path.with_suffix(s.upper())) for s in suffixes]
    return [found[0] for pair in spellings if (found := [p for p in pair if p.is_file()])]


def _import_pyogrio(path: Path) -> Any:
    try:
        import pyogrio.raw
    except ImportError:
        raise ImportError(
            f"Reading {path} needs pyogrio. Install it with `pip install pyogrio`, or "
            "export the layer as GeoJSON."
        ) from None
    if path.suffix.lower() == ".kmz" and "LIBKML" not in pyogrio.list_drivers():
        raise ImportError(
            f"Reading {path} needs GDAL's LIBKML driver, which this pyogrio lacks. Upgrade it with "
            "`pip install -U pyogrio`."
        )
    return pyogrio


def _check_format(path: Path) -> None:
    """GDAL would open whatever it knows, and says of all else that it is not supported."""
    check_file(path, _MAX_BYTES, "Export only the features that you need.")
    name, word = _FORMATS[path.suffix.lower()]
    found = format_by_signature(path)
    if word not in (found or "") and not (name == "KML" and _names_kml(path)):
        raise ValueError(
            f"{path} is {found or 'text or another format'}, not {name}. Give it its own suffix."
        )


def _check_shapefile(path: Path, needed: list[str]) -> None:
    with path.open("rb") as file:
        stated = 2 * int.from_bytes(file.read(28)[24:], "big")
    if path.stat().st_size < max(stated, 100):
        raise ValueError(f"{path} is cut short of the length that it states. Copy it again.")
    present = [other.suffix.lower() for other in companions(path)]
    if lost := [path.with_suffix(suffix) for suffix in needed if suffix not in present]:
        raise FileNotFoundError(
            f"{lost[0]} is missing. A Shapefile is several files: copy its .shx, .dbf and .prj too."
        )


def _names_kml(path: Path) -> bool:
    """KML may begin with a comment, or with any prefix on its root."""
    with path.open("rb") as file:
        return b"kml" in file.read(4096).replace(b"\0", b"")


def _dataset(path: Path) -> str:
    """The name under which GDAL finds the layers."""
    whole = str(path.absolute())
    if path.suffix.lower() not in (".zip", ".kmz"):
        return whole
    try:
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    except (zipfile.BadZipFile, NotImplementedError):
        raise ValueError(f"{path} is a zip archive, cut short or damaged. Copy it again.") from None
    suffix = ".shp" if path.suffix.lower() == ".zip" else ".kml"
    folders = {name.rpartition("/")[0] for name in members if name.lower().endswith(suffix)}
    if not folders or (suffix == ".shp" and len(folders) > 1):
        raise ValueError(
            f"{path} holds {suffix} files in {len(folders)} folders. Unpack it, and name one file."
        )
    return whole if suffix == ".kml" else f"/vsizip/{whole}/{folders.pop()}".rstrip("/")


@contextmanager
def _reporting(path: Path, notices: list[str]) -> Iterator[None]:
    """Make GDAL's warnings notices, which all ranks get, and its errors ValueErrors."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # pyogrio's errors have no common base
            name = _FORMATS[path.suffix.lower()][0]
            raise ValueError(
                f"{path} cannot be read as {name} ({str(error)[:200]}). Export it again."
            ) from error
    texts = [f"GDAL says: {w.message}" for w in caught or () if w.category is RuntimeWarning]
    texts = [text for text in texts if "Non closed ring" not in text]
    notices += [text for text in dict.fromkeys(texts) if text not in notices][:3]


def _holds(pyogrio: Any, source: str, name: str, declared: str, kind: str) -> bool:
    """Whether a layer has geometries of a kind. KML's layers declare none."""
    if not declared.startswith(("Unknown", "GeometryCollection")):
        return kind in declared
    shapes = pyogrio.raw.read(source, layer=name, columns=[], max_features=MAX_ROWS)[2]
    return any(kind in as_feature(from_wkb(shape), {}).kinds for shape in shapes)


def _plain(column: np.ndarray) -> list[Any]:
    """Python's values. Single precision goes through text, so that 0.1 stays 0.1."""
    return (column.astype(str).astype(float) if column.dtype == np.float32 else column).tolist()
