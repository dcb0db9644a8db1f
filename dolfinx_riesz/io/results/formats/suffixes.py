"""The format that the suffix of a result's name stands for."""

from pathlib import Path

from dolfinx_riesz.io.results.formats.base import ResultFormat
from dolfinx_riesz.io.results.formats.npz import NpzFormat
from dolfinx_riesz.io.results.formats.vtu import VtuFormat
from dolfinx_riesz.io.results.formats.vtx import VtxFormat
from dolfinx_riesz.io.results.formats.xdmf import XdmfFormat

FORMATS: dict[str, ResultFormat] = {
    ".xdmf": XdmfFormat(),
    ".bp": VtxFormat(),
    ".vtu": VtuFormat(),
    ".npz": NpzFormat(),
}


def format_of(path: Path) -> ResultFormat:
    """The format of the result `path`. Raises ValueError if its suffix is unknown."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"{path} is in no known format. End its name in {', '.join(FORMATS)}.")
    return FORMATS[path.suffix.lower()]
