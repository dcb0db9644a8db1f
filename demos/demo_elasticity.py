"""A concrete cantilever with a bounded modulus and a Poisson ratio that is correlated with it.

Three steps lead from stated statistics to the coefficients of a form:

1. A `FreeSpaceField` makes the beam a piece cut from a large block, whose faces do not change the
   correlation. It is drawn at the quadrature points, where the form reads it.
2. `combine` mixes two independent fields into two components with a correlation of -0.6.
3. `marginal` turns each component into a beta distribution, which never leaves its bounds.

    mpirun -n 2 python demo_elasticity.py
"""

# %% [markdown]
# The picture shows one sample on a section along the beam. Where the modulus is high, the Poisson
# ratio tends to be low.
#
# ## The problem
#
# The beam is clamped at one end, and sags under its own weight $f$. Its displacement $u$ has the
# strain $\varepsilon$, and solves
#
# $$
# -\nabla \cdot \sigma = f, \qquad
# \sigma = \frac{E}{1 + \nu}
# \left( \varepsilon + \frac{\nu}{1 - 2 \nu} \operatorname{tr}(\varepsilon) \, I \right).
# $$
#
# Two independent fields $Z_1$ and $Z_2$ of variance 1 give the coefficients:
#
# $$
# \begin{aligned}
# E &= F_E^{-1}(\Phi(Z_1)), \\
# \nu &= F_\nu^{-1}(\Phi(\rho Z_1 + \sqrt{1 - \rho^2} \, Z_2)).
# \end{aligned}
# $$
#
# Here $\rho = -0.6$, $\Phi$ is the standard normal distribution function, and $F_E$ and $F_\nu$ are
# those of the two beta distributions.

# %%
import argparse
import gc
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.figure import Figure
from portable import direct_problem
from scipy import stats

import dolfinx_riesz as dr

LENGTH, WIDTH, HEIGHT, CORRELATION = 3.0, 0.3, 0.6, -0.6  # m
MODULUS = stats.beta(3, 3, loc=24, scale=12)  # GPa
POISSON = stats.beta(2, 2, loc=0.15, scale=0.1)
comm = MPI.COMM_WORLD


# %% [markdown]
# ## The material
#
# `combine` makes its parts independent, even when one field is given twice. `marginal` writes both
# coefficients into `material`, which the form reads.


# %%
def run(cells, samples, folder):
    """Sags of the beam under its own weight, and what was seen of the coefficients."""
    counts = 10 * cells, cells, 2 * cells
    corners = [(0, 0, 0), (LENGTH, WIDTH, HEIGHT)]
    domain = mesh.create_box(comm, corners, counts, mesh.CellType.hexahedron)
    Q, Q2 = (
        fem.functionspace(domain, basix.ufl.quadrature_element("hexahedron", shape, degree=2))
        for shape in ((), (2,))
    )

    weights = [(1, CORRELATION), (0, np.sqrt(1 - CORRELATION**2))]
    with dr.FreeSpaceField(Q, dr.models.Matern(nu=1.5, correlation_range=1.2)) as concrete:
        field = dr.combine([concrete, concrete], weights)

    X, material = fem.Function(Q2), fem.Function(Q2)
    sag, rows = cantilever(domain, material[0], material[1]), material.x.array.reshape(-1, 2)
    rows[:] = MODULUS.mean(), POISSON.mean()
    found = {"uniform": sag(), "lowest": np.inf, "highest": -np.inf}
    sags, pairs = [], []
    for _ in field.samples(samples, seed=1, out=X):
        dr.marginal(X, [MODULUS, POISSON], out=material)
        sags.append(sag())
        pairs.append(comm.bcast(rows[:1].real.copy()))
        found["lowest"] = comm.allreduce(rows[:, 0].real.min(initial=found["lowest"]), MPI.MIN)
        found["highest"] = comm.allreduce(rows[:, 0].real.max(initial=found["highest"]), MPI.MAX)
    field.destroy()

    E, nu = fem.Function(Q), fem.Function(Q)
    E.x.array[:], nu.x.array[:] = rows.T
    dr.diagnostics.plot(E, folder / "beam.png", title="Modulus (GPa)")
    figure = Figure((8.3, 4.4), layout="constrained")
    for ax, function, title in zip(
        figure.subplots(2), (E, nu), ("Modulus (GPa)", "Poisson ratio"), strict=True
    ):
        dr.diagnostics.plot(function, ax=ax, slice=("y", 0.45 * WIDTH), title=title)
    if comm.rank == 0:
        figure.savefig(folder / "section.png", dpi=120)
    return found | {"sags": np.array(sags), "pairs": np.reshape(pairs, (samples, 2))}


# %% [markdown]
# ## The beam
#
# The form must use the quadrature rule of the coefficients' space, so `dx` names the same degree.


# %%
def cantilever(domain, E, nu):
    """A function that solves for the present E and ν and returns the mean sag, in mm."""
    U = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v, dx = ufl.TrialFunction(U), ufl.TestFunction(U), ufl.dx(degree=2)
    strain = ufl.sym(ufl.grad(u))
    stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))
    weight = fem.Constant(domain, np.array([0, 0, -2.4e-5], default_scalar_type))  # GN/m³
    clamp = fem.locate_dofs_geometrical(U, lambda x: np.isclose(x[0], 0))
    problem = direct_problem(
        ufl.inner(stress, ufl.grad(v)) * dx,
        ufl.inner(weight, v) * dx,
        bcs=[fem.dirichletbc(np.zeros(3, default_scalar_type), clamp, U)],
        name="beam",
    )
    mean = fem.form(-1e3 / (LENGTH * WIDTH * HEIGHT) * problem.u[2] * dx)

    def sag():
        problem.solve()
        return comm.allreduce(fem.assemble_scalar(mean)).real

    return sag


# %% [markdown]
# ## The command line

# %%
if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cells", type=int, default=4, help="across the beam")
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path("elasticity_output"), help="folder")
    args = parser.parse_args()
    found = run(args.cells, args.samples, args.output)
    gc.collect()  # DOLFINx frees a solver collectively, so all ranks must drop theirs at once.
    if comm.rank == 0:
        sags, correlation = found["sags"], np.corrcoef(found["pairs"].T)[0, 1]
        print(f"modulus: {found['lowest']:.2f} to {found['highest']:.2f} GPa over all samples")
        print(f"its correlation with the Poisson ratio at one point: {correlation:.2f}")
        print(f"sag: {sags.mean():.4f} mm with a spread of {sags.std(ddof=1):.4f}")
        print(f"with uniform concrete: {found['uniform']:.4f} mm; pictures are in {args.output}")
