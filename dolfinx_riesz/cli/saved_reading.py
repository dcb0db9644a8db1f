"""Which of a fit's flags for reading its files still hold, and whether its unit does."""

import codecs
import hashlib
import math
import warnings
from argparse import Namespace
from pathlib import Path
from shlex import quote
from typing import Any

from dolfinx_riesz.cli import files, rules
from dolfinx_riesz.cli.errors import UsageError
from dolfinx_riesz.io import Domain
from dolfinx_riesz.io.outlines.read import TABLE_SUFFIXES
from dolfinx_riesz.io.projection import UNITS, centred_projection, unit_of
from dolfinx_riesz.io.source import MAX_TEXT_BYTES

# One given flag displaces all saved ones of its group.
_OF_A_MESH = "tags", "merge_nodes"
_OF_AN_OUTLINE = (
    *("cell_size", "simplify", "unit", "lonlat crs", "layer", "reproject"),
    *("outline_coordinates", "outline_where"),
)
_OF_THE_OBSERVATIONS = (
    *("value", "coordinates", "depth", "observations_in observations_crs", "observations_layer"),
    *("decimal", "encoding", "where", "missing", "drop_incomplete"),
)


def reading_groups(options: Namespace, saved: dict[str, Any]) -> tuple[list[str], list[str]]:
    """The groups of saved flags that apply, and warnings of files that differ. Not collective.

    They apply to the fit's own file, however it is named, and to an edited one of its name.
    """
    applied, messages = [], []
    for name, groups in _groups_by_file(options, saved["flags"]).items():
        path, fitted = getattr(options, name), saved["flags"][name]
        if path is None or fitted is None:
            applied += groups * (name == "input" and path is fitted)
            continue
        if not path.is_file() or _has_checksum(path, saved["sha256"].get(name)):
            applied += groups
            continue
        is_edited = path.name == Path(fitted).name
        applied += groups * is_edited
        # The unit has a check of its own.
        flags = [x for g in groups if g != "unit" for x in _spelled(g, options, saved["flags"])]
        if flags and is_edited:
            messages.append(
                f"{path} has changed since {options.parameters} was fitted. It is still read with "
                f"{' '.join(flags)}. To read it without them, give it another name."
            )
        elif flags:
            messages.append(
                f"{path} is not the {fitted} of {options.parameters}, so these no longer apply: "
                f"{' '.join(flags)}. Give again any that hold for this file."
            )
    return applied, messages


def _groups_by_file(options: Namespace, flags: dict[str, Any]) -> dict[str, list[str]]:
    """Those that could apply to each of this run's files."""
    is_mesh = options.input is not None and not rules.is_outline(options.input)
    of_input, of_table = list(_OF_A_MESH if is_mesh else _OF_AN_OUTLINE), list(_OF_THE_OBSERVATIONS)
    if options.input is None:
        of_input.remove("unit")
        of_table.append("unit")
    else:
        of_table += ["drop_outside keep_outside"] * (flags["input"] is not None)
    if options.input and not options.observations:  # Otherwise the two files share these.
        of_input += ["decimal"] * (options.input.suffix.lower() in TABLE_SUFFIXES)
        of_input += ["encoding"] * bool(flags["outline_coordinates"] or flags["outline_where"])
    return {"input": of_input, "observations": of_table}


def _has_checksum(path: Path, checksum: str | None) -> bool:
    """Whether it has, or would have with the line ends or byte-order mark of another system."""
    if files.checksum(path) == checksum:
        return True
    if path.stat().st_size > MAX_TEXT_BYTES:
        return False
    text = path.read_bytes().removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
    return any(
        hashlib.sha256(mark + text.replace(b"\n", end)).hexdigest() == checksum
        for mark in (b"", codecs.BOM_UTF8)
        for end in (b"\n", b"\r\n")
    )


def _spelled(group: str, options: Namespace, flags: dict[str, Any]) -> list[str]:
    """A group's saved flags as they are typed, unless the user has given one of them."""
    if any(getattr(options, name) is not None for name in group.split()):
        return []
    words = []
    for name in group.split():
        flag, value = rules.flag_for(name, flags[name]), flags[name]
        if isinstance(value, bool):
            words.append(flag)
        elif name in ("missing", "where", "outline_where"):
            words += [f"{flag} {quote(each)}" for each in value or ()]
        elif value is not None:
            values = value if isinstance(value, list) else [value]
            words.append(" ".join([flag, *(quote(str(x)) for x in values)]))
    return words


def check_unit(options: Namespace, saved: dict[str, Any], domain: Domain, unit: str | None) -> None:
    """Raise if the mesh has, or probably has, another unit of length than the fit.

    Where only one of the two is known, the user's own --unit says that they are the same.
    """
    path, before, stated = options.parameters, saved["flags"]["unit"], saved["stated_unit"]
    fitted, now = saved.get("crs"), domain.projection.crs if domain.projection else ""
    if before and unit and unit != before:
        raise UsageError(f"{path} has its lengths in {before}. Give --unit {before}.")
    if not (fitted or now):
        return
    name, metres = unit_of(fitted or now)
    known = next((each for each in UNITS if _same(_metres(each), metres)), None)
    if fitted and now and not _same(unit_of(now)[1], metres):
        remedy = f", or give{' --reproject' * (not unit)} --unit {known}" if known else ""
        raise UsageError(
            f"The unit of length is the {name} in {path}, and the {unit_of(now)[0]} here. Fit "
            f"again with this input{remedy}."
        )
    if stated and stated != known:
        raise UsageError(f"Lengths here are in the {name}, not in {stated}. Drop --unit.")
    if (
        bool(before) != bool(unit)
        and saved["flags"]["origin"]
        and options.origin == saved["flags"]["origin"]
    ):
        raise UsageError(
            f"The origin in {path} is {'' if before else 'not '}in degrees, unlike that of this "
            "input. Give --origin."
        )
    if stated or (fitted and now):
        return
    source = options.input or options.observations
    if fitted:
        message = f"The unit of length is the {name} in {path}, and {source} has no known unit."
    else:
        message = f"{path} has no known unit of length, and that of {source} is the {name}."
    if before or unit:
        message += f" Degrees were projected only {'for the fit' if before else 'here'}."
    flags = saved["flags"]
    lost = _spelled(
        "lonlat crs" if options.input else "observations_in observations_crs", options, flags
    )
    if lost and (options.input is None or rules.is_outline(options.input)):
        message += f" If it is like the fit's file, give {' '.join(lost)}."
    message += f" If both are in {known}, say so with --unit {known}." * bool(known)
    message += " Otherwise fit again with this input."
    # A mesh file never names its unit, and may well be a result on the fit's own mesh.
    if (before or unit) and (options.input is None or rules.is_outline(options.input)):
        raise UsageError(message)
    warnings.warn(message, stacklevel=1)


def _metres(unit: str) -> float:
    return unit_of(centred_projection(0, 0, unit).crs)[1]


def _same(metres: float, other: float) -> bool:
    return math.isclose(metres, other, rel_tol=1e-4)
