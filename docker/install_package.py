"""Install with pip, even where a requirement is newer than a package of the base system.

pip uninstalls an old version before it installs the new one, and fails if the old one came from
apt, which leaves no list of its files. So such a package is first installed beside the old one,
in pip's own folder, which Python searches first.
"""

import json
import subprocess
import sys
from importlib import metadata


def pip_install(*arguments):
    """Run `pip install`, and return what it prints."""
    command = sys.executable, "-m", "pip", "install", *arguments
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def belongs_to_system(name):
    """Whether a version of the package is installed that pip cannot remove."""
    try:
        return metadata.distribution(name).read_text("RECORD") is None
    except metadata.PackageNotFoundError:
        return False


def main(requirements):
    """Install the requirements, and leave the system's files as they are."""
    plan = json.loads(pip_install("--dry-run", "--quiet", "--report", "-", *requirements))
    wanted = [item["metadata"] for item in plan["install"]]
    newer = [f"{p['name']}=={p['version']}" for p in wanted if belongs_to_system(p["name"])]
    if newer:
        print("Installing beside the system's older versions:", *newer)
        print(pip_install("--ignore-installed", "--no-deps", *newer))
    print(pip_install(*requirements))


if __name__ == "__main__":
    main(sys.argv[1:])
