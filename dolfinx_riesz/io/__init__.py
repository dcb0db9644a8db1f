"""Meshes, outlines and observations from users' files."""

from dolfinx_riesz.io.domain import Domain, Group
from dolfinx_riesz.io.meshing import mesh_outline
from dolfinx_riesz.io.outline import Outline, read_outline
from dolfinx_riesz.io.projection import Projection

__all__ = ["Domain", "Group", "Outline", "Projection", "mesh_outline", "read_outline"]
