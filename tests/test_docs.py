"""The manual's code runs, and its links lead somewhere."""

import re
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import dolfinx
import numpy as np
import pytest
from dolfinx import fem

import dolfinx_riesz as dr

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
pytestmark = pytest.mark.serial


def code_of(page):
    text = page.read_text()
    if dolfinx.__version__.startswith("0.9."):
        text = re.sub(r".*# Leave this line out on DOLFINx 0\.9\.\n", "", text)
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def name_of(page):
    return str(page.relative_to(ROOT)).removeprefix("docs/")


def without_code(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=name_of)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for number, block in enumerate(code_of(page), 1):
        exec(compile(block, f"{name_of(page)}, block {number}", "exec"), namespace)
    # Each page computes something, all of it is finite, and the pictures that it names exist.
    arrays = [v.x.array if isinstance(v, fem.Function) else v for v in namespace.values()]
    arrays = [array for array in arrays if isinstance(array, np.ndarray) and array.size > 1]
    arrays = [array for array in arrays if array.dtype != object]  # such as Matplotlib's Axes
    assert any(np.ptp(array) > 0 for array in arrays)
    assert all(np.isfinite(array).all() for array in arrays)
    named = re.findall(r'"(\w+\.png)"', "".join(code_of(page)))
    shown = re.findall(rf"images/{page.stem}/([\w-]+\.png)", page.read_text())
    for picture in named + shown:
        assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files_pictures_and_headings(page):
    prose = re.sub(r"`[^`]*`|\$\$.*?\$\$|\$[^$\n]*\$", "", without_code(page), flags=re.DOTALL)
    for target, anchor in re.findall(r'(?:\]\(|src="|href=")(?!http)([^)"#]*)#?([^)"]*)', prose):
        linked = page.parent / target if target else page
        assert linked.exists(), f"{name_of(page)} links to {target}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", without_code(linked), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert anchor in anchors, f"{name_of(page)} links to {target}#{anchor}"


def test_the_readme_lists_every_page_and_the_api_every_name():
    readme, api = (ROOT / "README.md").read_text(), (ROOT / "docs/api.md").read_text()
    assert [name for name in map(name_of, PAGES[1:]) if f"docs/{name}" not in readme] == []
    assert [name for name in dr.__all__ if name not in api and name != "__version__"] == []


def test_the_citation_names_this_version():
    assert f"\nversion: {dr.__version__}\n" in (ROOT / "CITATION.cff").read_text()
