"""Which columns of a table are the points, and how those come to the mesh's plane."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_riesz.io.projection import Projection, in_degrees, reference_system, transform
from dolfinx_riesz.io.tables.table import DataTable, Wanted, column_key

DEGREES = ("lon", "lat")
# The names in GSLIB, ArcGIS, USGS and Darwin Core files. They count if the plain ones are absent.
_OTHER_PLANES = "{}location", "{} location", "point_{}", "{}coord", "{}_coord"
_OTHER_DEGREES = ("dec_long_va", "dec_lat_va"), ("decimalLongitude", "decimalLatitude")
# Surveyors' names come last, as east and north may also be the components of a velocity.
_COMPASS = (
    ("east", "north"),
    ("eastings", "northings"),
    ("e", "n"),
    ("x", "y"),
    ("easting", "northing"),
)
_FORMS = "{}", "utm_{}", "utm {}", "utm{}", "{}_utm", "{} utm", "{}utm", "{}_m", "{}_km", "{}_ft"
_OTHER_LANGUAGES = ("rechtswert", "hochwert"), ("ostwert", "nordwert"), ("este", "norte")
_WORDS = {
    "lon": r"(dec|gps)?(lon|long|lng|longitude|longitud)(dd|deg)?",
    "lat": r"(dec|gps)?(lat|latitude|latitud)(dd|deg)?",
    "east": r"east|eastings?",
    "north": r"north|northings?",
    "length": r"km|m|ft|mi|utm",
}
_ASK = "Say which with lonlat= (--observations-in lonlat or mesh)."


def usual_columns(axes: Sequence[int] = (0, 1)) -> Wanted:
    """The sets of columns that hold points on these axes, in order of preference."""
    plane, *others = ([form.format(axis) for axis in "xyz"] for form in ("{}", *_OTHER_PLANES))
    kin = [
        [*map(form.format, pair), z]
        for form in _FORMS
        for pair in _COMPASS
        for z in ("z", form.format("z"))
    ]
    kin += [[*pair, "z"] for pair in _OTHER_LANGUAGES]

    def on_axes(sets: list[list[str]]) -> list[tuple[str, ...]]:
        return [tuple(names[axis] for axis in axes) for names in sets]

    # One of a survey's names alone, such as e, says too little.
    surveyed = on_axes(kin) if len(axes) > 1 else []
    sets = [*on_axes([plane]), DEGREES, *on_axes(others), *_OTHER_DEGREES, *surveyed]
    distinct = {tuple(map(column_key, names)): names for names in reversed(sets)}
    return sorted(distinct.values(), key=sets.index)


def wanted_columns(
    coordinates: Sequence[str] | None, depth: str | None, axes: Sequence[int]
) -> Wanted:
    """The sets of columns that could hold the points. A column of depths is the last of each."""
    if coordinates is not None:
        if isinstance(coordinates, str):
            raise ValueError(f"coordinates must list {len(axes)} columns, got {coordinates!r}.")
        sets = [tuple(map(str, coordinates))]
    elif depth is not None:
        sets = [n for n in usual_columns(axes[:-1]) if len(axes) > 1 and not names_degrees(n)] or [
            ()
        ]
    else:
        return usual_columns(axes)
    if depth is not None:
        sets = [
            (*(x for x in names if column_key(x) != column_key(depth)), depth) for names in sets
        ]
    if len(sets[0]) != len(axes):
        given = f"{coordinates!r}" + f" and the depth {depth!r}" * (depth is not None)
        raise ValueError(f"coordinates must list {len(axes)} columns, got {given}.")
    return sets


def in_order(names: Sequence[str], notices: list[str]) -> list[str]:
    """The names, with longitude or easting first."""
    if not (_named(names, "lat", "lon") or _named(names, "north", "east")):
        return list(names)
    ordered = [names[1], names[0], *names[2:]]
    if not names_degrees(ordered):
        notices.append(f"took {ordered[0]!r} for the first coordinate, by its name.")
    return ordered


def _says(name: str, meaning: str) -> bool:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return any(re.fullmatch(_WORDS[meaning], word) for word in words)


def _named(names: Sequence[str], first: str, second: str) -> bool:
    return (
        len(names) >= 2
        and (_says(names[0], first) and not _says(names[0], second))
        and (_says(names[1], second) and not _says(names[1], first))
    )


def names_degrees(names: Sequence[str]) -> bool:
    """Whether columns are called longitude and latitude, in words such as lon_dd."""
    lengths = any(_says(name, "length") for name in names)
    return len(names) == 2 and _named(names, *DEGREES) and not lengths


@dataclass(frozen=True)
class Georeference:
    """How a table's coordinates relate to the mesh's. No method communicates."""

    projection: Projection | None  #: That of the mesh.
    box: tuple[np.ndarray, np.ndarray] | None  #: The mesh's lower and upper corner, if any.
    lonlat: bool | None
    crs: str | None
    partly_outside: bool  #: Whether the user expects points off the mesh.

    def columns(self, table: DataTable, wanted: Wanted, notices: list[str]) -> list[str]:
        """The names of the points' columns, with longitude or easting first."""
        present = [names for names in wanted if table.has(*names)]
        degrees = bool(self.projection) if self.lonlat is None else self.lonlat
        if system := reference_system(self.crs, table.path):
            degrees = system.is_geographic
        if self.box is None and self.lonlat is None and not system:  # Nothing favours either kind.
            present = present[:1]
        elif degrees:
            present = [names for names in present if names in wanted[:2]] or present
        fitting = [names for names in present if names_degrees(names) == degrees] or present
        if len(fitting) > 1 and fitting[0] not in wanted[:2]:
            notices.append(
                f"took {' and '.join(fitting[0])} for the coordinates, and not "
                f"{' and '.join(fitting[1])}. Choose with coordinates= (--coordinates)."
            )
        return in_order(fitting[0], notices)

    def place(
        self, table: DataTable, names: list[str], points: np.ndarray, notices: list[str]
    ) -> np.ndarray:
        """The points in the mesh's coordinates."""
        if self.lonlat is not None:
            return self._from_degrees(table, points) if self.lonlat else points
        if system := reference_system(self.crs or table.crs, table.path):
            if self.projection:
                if system.is_geographic:
                    require_degrees(table, points)
                return transform(system, self.projection.crs, points)
            if system.is_geographic or self.crs:
                raise _no_projection(table, system.name)
            notices.append(f"the mesh has no reference system, so it is taken to be {system.name}.")
            return points
        if tuple(map(column_key, names)) == DEGREES or (
            self.projection and names_degrees(names) and in_degrees(points).any()
        ):
            return self._from_degrees(table, points)
        both = " and ".join(names)
        if self._on_mesh_as_degrees(points):
            raise ValueError(
                f"{table.path}: {both} could be degrees or the mesh's coordinates. {_ASK}"
            )
        if self._on_mesh_as_degrees(points[:, ::-1]):
            raise ValueError(
                f"{table.path}: {both} could be latitude and longitude, or the mesh's coordinates. "
                f"{_ASK} For degrees, name the longitude first in coordinates= (--coordinates)."
            )
        return points

    def _on_mesh_as_degrees(self, points: np.ndarray) -> bool:
        """GIS programs call longitude X, and as kilometres it would often lie in the mesh too."""
        if self.projection is None or self.box is None:
            return False
        if points.shape[1] != 2 or not in_degrees(points).all():
            return False
        try:
            x = self.projection.project(points)
        except ValueError:
            return False
        inside = np.all((self.box[0] <= x) & (x <= self.box[1]), axis=1)
        return bool(inside.any() if self.partly_outside else inside.mean() >= 0.5)

    def _from_degrees(self, table: DataTable, points: np.ndarray) -> np.ndarray:
        if self.projection is None:
            raise _no_projection(table, "longitude and latitude")
        require_degrees(table, points)
        return self.projection.project(points)


def _no_projection(table: DataTable, system: str) -> ValueError:
    return ValueError(
        f"{table.path} is in {system}, but the mesh has no map projection. Give the mesh's "
        "coordinates, or if these are the same pass lonlat=False (--observations-in mesh) in place "
        "of any system that you named."
    )


def require_degrees(table: DataTable, points: np.ndarray) -> None:
    """Raise unless every row could be a longitude and a latitude."""
    if not len(bad := np.flatnonzero(~in_degrees(points))):
        return
    first, remedy = points[bad[0]], ""
    if len(bad) == len(points):
        remedy = " Or name their system, with crs= (--observations-crs) alone."
    elif len(set(first.tolist())) == 1 or first.min() <= -999:
        code = float(first[np.argmax(np.abs(first))])
        remedy = (
            f" If {code:.15g} is a code for no value, missing= (--missing) leaves out the "
            f"{np.any(points == code, axis=1).sum():,} of {len(points):,} rows that have it as a "
            "coordinate, and any that have it in another column in use."
        )
    raise ValueError(
        f"{table.where(bad[0])}: {tuple(first.tolist())} is no longitude and latitude. Check that "
        f"the columns are in degrees and not swapped.{remedy}"
    )
