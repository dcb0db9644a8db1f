"""Print the time to mesh wavy outlines of 5,000 and of 50,000 vertices, and its ratio.

python benchmarks/shores.py

The exit status is 1 if a ratio is over 15. Times are the process's CPU time.
"""

import sys
import time

from mpi4py import MPI

import numpy as np
import shapely

from dolfinx_riesz import io

COUNTS, LIMIT = (5_000, 50_000), 15
RADII = {
    "seven smooth bays": lambda t: 1 + 0.05 * np.sin(7 * t),
    "bays and coves": lambda t: 1 + 0.1 * np.sin(40 * t) + 0.01 * np.sin(400 * t),
    "a wave in 50 vertices": lambda t: 1 + 0.1 * np.sin(5 * t) + 0.01 * np.sin(len(t) // 50 * t),
}


def meshing_time(radius, count):
    """The seconds taken, and the number of triangles."""
    t = np.linspace(0, 2 * np.pi, count, endpoint=False)
    outline = io.Outline(shapely.Polygon(radius(t)[:, None] * np.c_[np.cos(t), np.sin(t)]))
    began = time.process_time()
    mesh = io.mesh_outline(outline, MPI.COMM_SELF).mesh
    return time.process_time() - began, mesh.topology.index_map(2).size_global


def main():
    """Measure and print a line for each shore."""
    meshing_time(np.ones_like, 10)  # loads the libraries
    ratios = []
    for name, radius in RADII.items():
        results = [meshing_time(radius, count) for count in COUNTS]
        ratios.append(results[1][0] / results[0][0])
        columns = "".join(f"{seconds:7.1f} s {cells:9,} cells" for seconds, cells in results)
        print(f"{name:<22}{columns}   larger / smaller time: {ratios[-1]:.1f}", flush=True)
    return int(max(ratios) > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
