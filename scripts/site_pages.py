"""An MkDocs hook for the pages that docs/ does not hold: the README, demos and docstrings.

Every page is written for GitHub, with links relative to its source. They are redirected here.
"""

import posixpath
import re
from pathlib import Path

import griffe
from gallery import DEMOS, ROOT
from mkdocs.structure.files import File
from site_demos import page_of

SUBMODULES = "models", "io", "diagnostics", "classical"
ASSETS = Path(__file__).with_name("site_assets")
DEMO_PAGES = {f"demos/{demo.script.name}": f"gallery/{demo.name}.md" for demo in DEMOS}
PAGES = {"README.md": "index.md"} | DEMO_PAGES  # by their sources in the repository
SOURCES = {page: source for source, page in PAGES.items()}
# Code comes first, so that nothing inside it is taken for a link.
CODE_OR_LINK = re.compile(
    r"(?P<code>^ *```(?s:.*?)^ *```|`[^`]*`)"
    r"|(?P<image>!?)\[(?P<text>(?:[^][]|\[[^][]*\])*)\]\((?P<path>[^)#\s]+)(?P<anchor>[^)\s]*)\)",
    re.MULTILINE,
)


def on_config(config):
    """List the demos under the gallery's index."""
    (gallery,) = (section["Gallery"] for section in config.nav if "Gallery" in section)
    gallery.extend(DEMO_PAGES.values())


def on_files(files, config):
    """Add the pages, and the site's own style and script."""
    pages = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8")}
    pages |= dict(zip(DEMO_PAGES.values(), map(page_of, DEMOS), strict=True))
    package = griffe.load("dolfinx_riesz", search_paths=[ROOT])
    for module in (package, *(package[name] for name in SUBMODULES)):
        names = [name for name in module.exports if name[0] != "_" and name not in SUBMODULES]
        entries = "".join(f"\n::: {module[name].canonical_path}\n" for name in names)
        title = f"# {module.path}\n\n{module.docstring.value}\n"
        pages[f"reference/{module.path}.md"] = title + entries
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for path in ASSETS.iterdir():
        files.append(File.generated(config, f"assets/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    """Point the links of a page at the site's files."""
    return with_site_links(markdown, page.file.src_uri)


def on_page_content(content, page, **_):
    """Let manual.css tell the gallery's index from other pages."""
    return f'<div class="gallery">{content}</div>' if page.file.src_uri == "gallery.md" else content


def with_site_links(markdown: str, page: str) -> str:
    """Redirect links. One to a file that the site does not hold becomes plain text."""
    folder = posixpath.dirname(SOURCES.get(page, f"docs/{page}"))

    def relative(target):
        return posixpath.relpath(target, posixpath.dirname(page) or ".")

    def redirect(match):
        if code := match["code"]:
            # A demo's file name leads to its page.
            target = DEMO_PAGES.get("demos/" + code.strip("`").removeprefix("demos/"), page)
            return code if target == page else f"[{code}]({relative(target)})"
        if ":" in match["path"]:  # a web address
            return match[0]
        path = posixpath.normpath(posixpath.join(folder, match["path"]))
        if path in PAGES or path.startswith("docs/"):
            target = relative(PAGES.get(path, path.removeprefix("docs/")))
            return f"{match['image']}[{match['text']}]({target}{match['anchor']})"
        # A link to a file that does not exist stays, so that MkDocs warns of it.
        return match["text"] if (ROOT / path).exists() else match[0]

    return CODE_OR_LINK.sub(redirect, markdown)
