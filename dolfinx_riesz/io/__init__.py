"""Meshes, outlines and observations from users' files, and the command's results."""

from dolfinx_riesz.io.domain import Domain, Group
from dolfinx_riesz.io.meshes.read import read_mesh
from dolfinx_riesz.io.outlines.meshing import mesh_outline
from dolfinx_riesz.io.outlines.read import Outline, read_outline
from dolfinx_riesz.io.projection import Projection
from dolfinx_riesz.io.results.read import (
    PredictedFields,
    Samples,
    read_prediction,
    read_record,
    read_samples,
)
from dolfinx_riesz.io.tables.observations import Observations, read_observations

__all__ = [
    "Domain",
    "Group",
    "Observations",
    "Outline",
    "PredictedFields",
    "Projection",
    "Samples",
    "mesh_outline",
    "read_mesh",
    "read_observations",
    "read_outline",
    "read_prediction",
    "read_record",
    "read_samples",
]
