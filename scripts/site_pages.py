"""An MkDocs hook: the README as the home page, and a page of docstrings for each module."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
SUBMODULES = "models", "io", "diagnostics", "classical"


def on_files(files, config):
    """Add the pages that docs/ does not hold."""
    # The site holds only docs/, so links to other files become plain text.
    home = re.sub(r"\[([^]]*)\]\((?!http|docs/)[^)]*\)", r"\1", (ROOT / "README.md").read_text())
    pages = {"index.md": home.replace("](docs/", "](")}
    package = griffe.load("dolfinx_riesz", search_paths=[ROOT])
    for module in (package, *(package[name] for name in SUBMODULES)):
        names = [name for name in module.exports if name[0] != "_" and name not in SUBMODULES]
        entries = "".join(f"\n::: {module[name].canonical_path}\n" for name in names)
        title = f"# {module.path}\n\n{module.docstring.value}\n"
        pages[f"reference/{module.path}.md"] = title + entries
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files
