"""Turn a demo's source into a page of the gallery, without running it.

A demo is a script in Jupytext's percent format. Its docstring, which `--help` prints too, gives the
introduction, and the docstring's indented lines are the commands that run it. The picture comes
next, so the first `# %% [markdown]` cell begins by saying what the picture shows. Links in the
text are relative to demos/.
"""

import ast
import re
import textwrap
from pathlib import Path

import jupytext
from gallery import ROOT, Demo

FOLDER = ROOT / "demos"


def page_of(demo: Demo) -> str:
    """The demo's page, in Markdown."""
    source = demo.script.read_text(encoding="utf-8")
    lines = ast.get_docstring(ast.parse(source)).splitlines()
    introduction = "\n".join(line for line in lines if not line.startswith("    "))
    commands = "\n".join(line.strip() for line in lines if line.startswith("    "))
    _docstring, *cells = jupytext.reads(source, "py:percent").cells
    launcher = f"mpirun -n {demo.ranks} " if demo.ranks > 1 else ""
    command = f"{launcher}python {demo.script.name} {demo.arguments}".strip()
    parts = [
        f"# {demo.title}",
        introduction,
        "Run it in the folder `demos/`, and add `--help` to list its options.",
        fenced(commands, "sh"),
        f"![{demo.title}](../{demo.picture.relative_to(ROOT).as_posix()})",
        *(cell.source if cell.cell_type == "markdown" else fenced(cell.source) for cell in cells),
        f"The picture on this page is `{demo.output}`, from `{command}`.",
    ]
    if modules := imported_modules(source):
        parts += ["## Code that it imports", *map(folded, modules)]
    return "\n\n".join(parts) + "\n"


def imported_modules(source: str) -> list[Path]:
    """The files in demos/ that a demo imports, other than demos, which have their own pages."""
    names = dict.fromkeys(re.findall(r"^from (?!demo_)(\w+)", source, re.MULTILINE))
    patterns = [pattern for name in names for pattern in (f"{name}.py", f"{name}/[!_]*.py")]
    return [path for pattern in patterns for path in sorted(FOLDER.glob(pattern))]


def fenced(code: str, language: str = "python") -> str:
    """A block of code."""
    return f"```{language}\n{code.strip()}\n```"


def folded(path: Path) -> str:
    """A file's code, hidden until the reader opens it."""
    code = textwrap.indent(fenced(path.read_text(encoding="utf-8")), "    ")
    return f'??? note "{path.relative_to(FOLDER).as_posix()}"\n\n{code}'
