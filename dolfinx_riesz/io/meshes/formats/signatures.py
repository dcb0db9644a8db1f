"""Tell what a file really is, once the reader that its suffix calls for has failed."""

import re
from pathlib import Path

from dolfinx_riesz.io.meshes.formats.cursor import plain_text

_CONVERT = "Convert it to Gmsh's format or to VTU."
_NUMBER = rb"[ \t]+[-+.\deE]+"
_COMMENTS = rb"(?:\s*#[^\n]*\n)*\s*"
# How a file starts, the suffixes under which that counts (any if none), what it is, and the remedy.
_OTHERS = (
    (rb"version https://git-lfs", "", "a Git LFS pointer", "Fetch the file with `git lfs pull`."),
    (rb"(?:\.\./)*\.git/annex|/annex/objects", "", "a git-annex pointer", "Run `git annex get`."),
    (rb"\x1f\x8b|PK\x03\x04|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd", "", "compressed", "Unpack it."),
    (rb"(?i)\s*<(?:!doctype html|html)", "", "a web page", "Download the raw file."),
    (rb"\s*MFEM ", "", "an MFEM mesh", "Save it with MFEM's PrintVTK."),
    (rb'\s*\(\d+\s+["(\d]', ".msh", "an ANSYS Fluent mesh", _CONVERT),
    (rb"(?is)" + _COMMENTS + rb"MESH\s.{0,80}dimension", ".msh", "a GiD mesh", _CONVERT),
    (rb"(?i)" + _COMMENTS + rb"MSHID\s*=", ".msh", "a JIGSAW mesh", _CONVERT),
    (rb"\s*#FEM_MSH", ".msh", "an OpenGeoSys 5 mesh", "Convert it with its OGS2VTK tool."),
    (rb"\s*\d+ +\d+ +\d+\s*\n\s*[-.\d]", ".msh", "a FreeFEM mesh", "Save it there as .mesh."),
    (
        rb"\s*(?:\d+[ \t]+){1,3}[A-Z][^\n]*\n\s*1(?:%s){4}" % _NUMBER,
        ".mesh",
        "a MIKE mesh",
        _CONVERT,
    ),
    (rb"\s*\d+\s*\n(?:\s*[-+.\deE]+){3}", ".mesh", "in Netgen's neutral format", _CONVERT),
    (rb"(?s).{0,4}\[MeshSerializer", ".mesh", "an OGRE mesh", _CONVERT),
    (
        _COMMENTS + rb"\d+(?:[ \t]+\d+){4}\s*\n",
        ".inp",
        "an AVS UCD file",
        "Save it as VTU in ParaView.",
    ),
    (rb"(?i)(?:\s*;[^\n]*\n)*\s*\[[a-z]+\]", ".inp", "an EPANET or SWMM network", _CONVERT),
    (rb"(?im)(?:[^\n]*\n){0,20}?\s*/(?:prep7|com|batch)", ".inp", "an ANSYS APDL script", _CONVERT),
    (rb"\x64\x86|\x4c\x01|\x7fELF", ".obj", "a compiler's object file", "Give a mesh."),
)
_OURS = (
    (rb"\s*\$(?:MeshFormat|NOD)", "Gmsh", ".msh"),
    (rb"(?s)\s*<.{0,500}?Xdmf", "XDMF", ".xdmf"),
    (rb"(?s)\s*<.{0,500}?UnstructuredGrid", "VTU", ".vtu"),
    (rb"(?i)\s*#\s*vtk DataFile", "legacy VTK", ".vtk"),
    (_COMMENTS + rb"MeshVersionFormatted", "Medit", ".mesh"),
    (rb"(?i)(?:\s*\*\*[^\n]*\n)*\s*\*(?:heading|node|part)", "Abaqus", ".inp"),
    (rb"ply\s+(?:format|comment)", "PLY", ".ply"),
    (rb"\s*solid[^\n]*\s+facet", "STL", ".stl"),
    (rb"CDF[\1\2\5]", "Exodus", ".exo"),
)


def true_format(path: Path, assumed: str) -> str | None:
    """What the file is and what to do, if its start shows that it is not of the assumed format."""
    with path.open("rb") as file:
        head = plain_text(file.read(4096))
    for pattern, name, suffix in _OURS:
        if re.match(pattern, head):
            return None if name == assumed else f"is in the {name} format. Rename it to {suffix}."
    for pattern, suffix, what, remedy in _OTHERS:
        if suffix in ("", path.suffix.lower()) and re.match(pattern, head):
            return f"is {what}, not a mesh in the {assumed} format. {remedy}"
    return None
