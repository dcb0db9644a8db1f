"""Every demo is in the gallery, and the built site needs no network."""

import ast
import importlib
import logging
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).resolve().parents[1]
NAMES = sorted(path.stem.removeprefix("demo_") for path in ROOT.glob("demos/demo_*.py"))
pytestmark = pytest.mark.serial


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module


@pytest.fixture
def site_tools():
    for name in ("material", "jupytext", "math_core"):
        pytest.importorskip(name, reason="the site's tools are in the extra [dev]")


def test_the_gallery_lists_every_demo_in_order_with_a_small_picture(script):
    demos, index = script("gallery").DEMOS, (ROOT / "docs/gallery.md").read_text()
    assert sorted(demo.name for demo in demos) == NAMES
    entries = re.findall(
        r'src="images/gallery/(\w+)\.png".*\*\*\[(.*)\]\(\.\./demos/(.*?)\)', index
    )
    assert entries == [(demo.name, demo.title, demo.script.name) for demo in demos]
    assert sorted(path.stem for path in ROOT.glob("docs/images/gallery/*")) == NAMES
    for demo in demos:
        assert demo.picture.stat().st_size <= script("pictures").BUDGET, demo.name


def test_a_page_holds_all_the_code_of_its_demo(site_tools, script):
    for demo in script("gallery").DEMOS:
        page = script("site_demos").page_of(demo)
        blocks = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
        _docstring, *statements = ast.parse(demo.script.read_text()).body
        shown = ast.parse("\n".join(blocks)).body
        assert list(map(ast.dump, shown)) == list(map(ast.dump, statements)), demo.name
        assert re.search(rf"```sh\n.*python {demo.script.name}", page), f"{demo.name}: no command"


def test_the_site_shows_every_demo_and_loads_nothing_from_outside(site_tools, tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    build = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200)
    assert build.returncode == 0, build.stderr

    for name in NAMES:
        page = (tmp_path / f"gallery/{name}.html").read_text()
        assert '<math display="block">' in page, f"demo_{name}.py has no equation"
        assert f'src="../images/gallery/{name}.png"' in page
        assert "__main__" in page and "# %%" not in page
        assert f'href="gallery/{name}.html"' in (tmp_path / "gallery.html").read_text()

    # A server shows 404.html under any path, so that page's addresses start at the root.
    files = {*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")} - {tmp_path / "404.html"}
    loads = {
        ".html": r'<(?!a\b)\w+\b[^>]*\b(?:src|href)="([^"]*)',
        ".css": r"""(?:url\(|@import\s*(?=["']))["']?([^"')]*)""",
    }
    for file in files:
        for address in re.findall(loads[file.suffix], file.read_text()):
            local = address.startswith("data:") or (file.parent / address).is_file()
            assert local, f"{file.name} loads {address}"
    assert "FreeSpaceField" in (tmp_path / "search/search_index.js").read_text()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (r"$a < b$ and `$HOME`", None),
        (r"$\nosuchcommand x$", "cannot typeset"),
        ("$$\n\\frac{a\n$$", "cannot typeset"),
        ("Text\n$$\nx\n$$\nwith no blank lines", "not part of a formula"),
    ],
)
def test_a_bad_formula_is_a_warning(site_tools, script, caplog, text, complaint):
    import markdown
    from pymdownx.arithmatex import ArithmatexExtension

    content = markdown.markdown(text, extensions=[ArithmatexExtension(generic=True)])
    page = SimpleNamespace(file=SimpleNamespace(src_uri="page.md"))
    with caplog.at_level(logging.WARNING, "mkdocs"):
        content = script("site_formulas").on_page_content(content, page)
    if complaint:
        assert complaint in caplog.text
    else:
        assert "<mo>&lt;</mo>" in content and not caplog.text


@pytest.mark.parametrize(
    ("page", "source", "shown"),
    [
        ("index.md", "[API](docs/api.md#laws), [MIT](LICENSE)", "[API](api.md#laws), MIT"),
        ("tutorials/time.md", "[a](../../README.md#install)", "[a](../index.md#install)"),
        ("api.md", "[`demo_lake.py`](../demos/demo_lake.py)", "[`demo_lake.py`](gallery/lake.md)"),
        ("api.md", "`demos/demo_lake.py`", "[`demos/demo_lake.py`](gallery/lake.md)"),
        ("gallery/paper.md", "[theory](../docs/theory.md)", "[theory](../theory.md)"),
        ("api.md", "[a](https://fenicsproject.org), [b](../missing), `f[0](../LICENSE)`", None),
    ],
)
def test_links_written_for_github_lead_to_the_pages(site_tools, script, page, source, shown):
    assert script("site_pages").with_site_links(source, page) == (shown or source)
