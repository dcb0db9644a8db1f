"""Redraw the results of "Power-Law Noises over General Spatial Domains and on Non-Standard Meshes".

The paper is by van Wyk, Gunzburger, Burkardt and Stoyanov. Its figures go to demo_paper_output/
under the working directory, each with a JSON file of the numbers behind it. Any number of ranks
will do. The table takes longest, for it decomposes a dense matrix with 7,569 rows.

    python demo_paper.py samples    # one figure
    python demo_paper.py --quick    # all of them, on coarse meshes
"""

# %% [markdown]
# The picture is the figure `samples`: one white noise under three boundary conditions. The field is
# zero on the Dirichlet sides.
#
# ## The field
#
# Let $\lambda_k$ and $\psi_k$ be the nonzero eigenvalues and their eigenfunctions of $-\Delta$ on a
# domain of dimension $d$, under its boundary conditions. With independent standard normals $\xi_k$,
# the Riesz field of Hurst parameter $H$ is
#
# $$
# X = \sum_k \lambda_k^{-s} \, \xi_k \, \psi_k, \qquad s = \frac{d}{4} + \frac{H}{2}.
# $$
#
# The manual's [theory](../docs/theory.md#corrections-to-the-paper) lists the corrections to the
# paper that these figures include.
#
# ## The figures
#
# Each figure is a function in `paper/`, which draws it and returns its numbers. `--help` describes
# them all.

# %%
import argparse
import json
from pathlib import Path

from paper import boundaries, contour, lake, power_laws
from paper.common import COMM, Run

FIGURES = {
    "power_laws": power_laws.three_kinds,
    "geometry": lake.covariance_geometry,
    "samples": boundaries.samples,
    "covariances": boundaries.covariances,
    "spectra": boundaries.spectra,
    "convergence": contour.convergence,
    "table": contour.table,
    "paths": lake.paths,
    "kernel": lake.kernel_field,
    "circles": boundaries.circles,
    "varying_hurst": power_laws.varying_hurst,
}


# %% [markdown]
# ## The command line


# %%
def main(arguments: list[str] | None = None) -> dict[str, dict]:
    """Draw the chosen figures and return their numbers."""
    listing = [f"  {name:15}{draw.__doc__.splitlines()[0]}" for name, draw in FIGURES.items()]
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(["figures:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("figures", nargs="*", metavar="figure", help="which to draw (default: all)")
    parser.add_argument("--quick", action="store_true", help="use coarse meshes and few cases")
    parser.add_argument("--seed", type=int, default=1, help="seed of the samples (default: 1)")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.figures if name not in FIGURES]:
        parser.error(f"there is no figure {unknown[0]!r}. Choose from {', '.join(FIGURES)}.")
    if not 0 <= options.seed < 2**64:
        parser.error("--seed must be from 0 to 2**64 - 1.")

    results = {}
    for name in options.figures or FIGURES:
        run = Run(Path("demo_paper_output", f"{name}.png"), options.quick, options.seed)
        results[name] = FIGURES[name](run)
        run.write(".json", json.dumps(results[name], indent=2) + "\n")
        if COMM.rank == 0:
            print(f"Wrote {run.path}", flush=True)
    return results


if __name__ == "__main__":
    main()
