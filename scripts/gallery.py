"""The demos of the gallery, in its order, and how each makes its picture."""

from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Demo(NamedTuple):
    """A script in demos/, its page's title, the picture that it writes, and how it is run."""

    name: str
    title: str
    output: str
    arguments: str = ""
    ranks: int = 1

    @property
    def script(self) -> Path:
        """The demo's source."""
        return ROOT / "demos" / f"demo_{self.name}.py"

    @property
    def picture(self) -> Path:
        """The small copy of its picture that the manual shows."""
        return ROOT / "docs" / "images" / "gallery" / f"{self.name}.png"


DEMOS = [
    Demo("lake", "Mixing in the Great Lakes", "lake_output/lake.png", "--samples 2"),
    Demo("darcy", "Darcy flow through layers", "darcy_output/darcy.png"),
    Demo("elasticity", "A concrete beam", "elasticity_output/section.png", "--cells 6 --samples 2"),
    Demo(
        "periodic",
        "A periodic two-phase cell",
        "periodic_output/cell.png",
        "--cells 128 --samples 20",
    ),
    Demo("surface", "A field on a sphere", "demo_surface_output/sphere.png"),
    Demo("soundings", "A lake bed from soundings", "soundings_output/soundings.png", "--samples 2"),
    Demo("inversion", "Permeability from pressures", "inversion_output/inversion.png"),
    Demo("quasi_monte_carlo", "Quasi-Monte Carlo", "sobol_output/errors.png", "--repeats 8"),
    Demo("multilevel", "Multilevel Monte Carlo", "multilevel_output/multilevel.png"),
    Demo("reliability", "A rare failure", "reliability_output/reliability.png"),
    Demo("wind", "A spill under a random wind", "wind_output/wind.png"),
    Demo("spde", "An equation driven by noise", "spde_output/spde.png"),
    Demo(
        "ensemble_groups",
        "One ensemble on groups of ranks",
        "groups_output/groups.png",
        "--cells 32",
        ranks=4,
    ),
    Demo("paper", "The source paper's figures", "demo_paper_output/samples.png", "samples"),
]
