"""Which cases of a long list run on several ranks. Each commit chooses anew, so all get a turn."""

import hashlib
import random
import subprocess

FEWEST_CASES = 8


def seed_of(root):
    """The commit in the folder `root`, or without git a checksum of the package there."""
    try:
        command = ["git", "rev-parse", "HEAD"]
        digits = subprocess.check_output(command, cwd=root, stderr=subprocess.DEVNULL, text=True)
    except (OSError, subprocess.CalledProcessError):
        sources = sorted((root / "dolfinx_riesz").rglob("*.py"))
        digits = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return digits[:7]


def choose(cases, test, seed):
    """Half of the cases of the test named `test`, whichever other tests run beside it."""
    count = min(len(cases), max(FEWEST_CASES, len(cases) // 2))
    return random.Random(f"{seed} {test}").sample(cases, count)
