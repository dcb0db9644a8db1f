"""Make the pictures of the manual, and put small copies of them into docs/images/.

There are three kinds of source, and each runs in an empty folder:

- A demo gives images/gallery/<name>.png. Its arguments are in gallery.py.
- scripts/figures.py gives the figures that explain a concept, images/<name>.png.
- A page gives the pictures that it shows from images/<the page's stem>/. Its Python blocks write
  them, under the same file names.

    python scripts/pictures.py
    python scripts/pictures.py demos/demo_lake.py docs/tutorials/first_field.md
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from gallery import DEMOS, ROOT
from PIL import Image

IMAGES = ROOT / "docs" / "images"
FIGURES = ROOT / "scripts" / "figures.py"
WIDTH = 1000  # pixels, at most
BUDGET = 60_000  # bytes
PALETTES = 256, 128, 96, 64  # Fewer colours than these leave visible bands in a colour map.


def shrink(source: Path, target: Path) -> None:
    """Copy a picture with a limited width, and with the largest palette that meets the budget."""
    with Image.open(source) as original:
        picture = Image.new("RGBA", original.size, "white")
        picture = Image.alpha_composite(picture, original.convert("RGBA")).convert("RGB")
    picture.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.BOX)
    target.parent.mkdir(parents=True, exist_ok=True)
    for colours in PALETTES:
        # Unlike the median cut, this method keeps the colour of a thin line.
        reduced = picture.quantize(
            colours, Image.Quantize.MAXCOVERAGE, kmeans=1000, dither=Image.Dither.NONE
        )
        reduced.save(target, optimize=True)
        if target.stat().st_size <= BUDGET:
            break
    print(f"{target.relative_to(ROOT)}: {target.stat().st_size / 1000:.0f} kB", flush=True)


def shown_by(page: Path) -> list[str]:
    """The file names of the pictures that a page shows from its own folder of images."""
    pattern = rf"images/{re.escape(page.stem)}/([\w-]+\.png)"
    return sorted(set(re.findall(pattern, page.read_text())))


def run_python(folder: Path, *arguments: str | Path, ranks: int = 1) -> None:
    """Run Python in a folder, with the package and the scripts of this checkout."""
    paths = [ROOT, ROOT / "scripts", *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths)), "MPLBACKEND": "agg"}
    command = [sys.executable, *arguments]
    if ranks > 1:
        # The wheel brings its own launcher; a system's DOLFINx needs the system's.
        launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
        command = [launcher, "-n", str(ranks), *command]
    subprocess.run(command, cwd=folder, env=environment, check=True)


def make(source: Path, folder: Path) -> dict[Path, Path]:
    """Run one source in `folder`, and return where each of its pictures belongs."""
    for demo in DEMOS:
        if source == demo.script:
            run_python(folder, source, *demo.arguments.split(), ranks=demo.ranks)
            return {folder / demo.output: demo.picture}
    if source == FIGURES:
        run_python(folder, "-c", "import figures, pathlib; figures.main(pathlib.Path.cwd())")
        return {path: IMAGES / path.name for path in sorted(folder.glob("*.png"))}
    blocks = re.findall(r"^```python\n(.*?)^```", source.read_text(), re.DOTALL | re.MULTILINE)
    (folder / "page.py").write_text("\n".join(blocks))
    run_python(folder, "page.py")
    return {folder / name: IMAGES / source.stem / name for name in shown_by(source)}


def main() -> None:
    """Make the pictures of the sources on the command line, or of all."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sources", nargs="*", type=Path, help="files (default: all of them)")
    chosen = [source.resolve() for source in parser.parse_args().sources]
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    # The index of the gallery shows the demos' pictures, and makes none of its own.
    pages = [page for page in pages if shown_by(page) and page.stem != "gallery"]
    sources = [FIGURES, *pages, *(demo.script for demo in DEMOS)]
    for source in chosen:
        if source not in sources:
            known = ", ".join(str(path.relative_to(ROOT)) for path in sources)
            parser.error(f"{source} has no pictures. Choose from {known}.")
    for source in chosen or sources:
        with TemporaryDirectory() as folder:
            for picture, target in make(source, Path(folder)).items():
                if not picture.exists():
                    sys.exit(f"{source.relative_to(ROOT)} did not write {picture.name}.")
                shrink(picture, target)


if __name__ == "__main__":
    main()
