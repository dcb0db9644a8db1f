"""How each demo makes its picture for the gallery."""

from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Demo(NamedTuple):
    """A script in demos/, the picture that it writes, and the arguments that it is given."""

    name: str
    output: str
    arguments: str = ""

    @property
    def script(self) -> Path:
        """The demo's source."""
        return ROOT / "demos" / f"demo_{self.name}.py"

    @property
    def picture(self) -> Path:
        """The small copy of its picture that the manual shows."""
        return ROOT / "docs" / "images" / "gallery" / f"{self.name}.png"


DEMOS = [
    Demo("lake", "lake_output/lake.png"),
    Demo("wind", "wind_output/wind.png"),
    Demo("spde", "spde_output/spde.png"),
]
