"""Pin a release: write COMMIT.json and the folder COMMIT beside this file, with the release's code.

Check the release out in a folder RELEASE, and run this on one rank:

    PYTHONPATH=RELEASE:tests python tests/release/record.py RELEASE

The tests find the new record by themselves. A released record is never written again.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from release import pinned, stored

import dolfinx_riesz as dr


def documented_words(release):
    """Each word that the release's manual sets as code."""
    text = "\n".join(p.read_text() for p in (release / "README.md", *release.glob("docs/*.md")))
    code = re.findall(r"```.*?```|`[^`]*`", text, re.DOTALL)
    return set(re.findall(r"\w+", " ".join(code)))


def read_in_a_copy(folder, name):
    with tempfile.TemporaryDirectory() as copy, chdir(copy):
        shutil.copytree(folder, copy, dirs_exist_ok=True)
        return stored.values(name)


def rounded(values):
    return [float(f"{x:.10g}") for x in values]


def as_json(sections):
    """With a line for each entry."""
    texts = (
        f'"{title}": {{\n' + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in rows.items())
        for title, rows in sections.items()
    )
    return "{" + "\n},\n".join(texts) + "\n}}\n"


def record(release):
    if Path(dr.__file__).resolve().parents[1] != release:
        sys.exit(f"Python imports {dr.__file__}. Put {release} first in PYTHONPATH.")
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=release, text=True)[:7]
    folder = Path(__file__).resolve().with_name(commit)
    folder.mkdir()
    with chdir(folder):
        stored.write()
    words = documented_words(release)
    sections = {
        "names": {name: pinned.parameters(item) for name, item in pinned.public_objects().items()},
        "members": {call: sorted(words & set(names)) for call, names in pinned.members().items()},
        "flags": pinned.flags(),
        "samples": {n: rounded(pinned.values(n)) for n in (*pinned.SAMPLES, *pinned.ARRAYS)},
        "stored": {name: rounded(read_in_a_copy(folder, name)) for name in stored.READERS},
    }
    folder.with_suffix(".json").write_text(as_json(sections))


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
