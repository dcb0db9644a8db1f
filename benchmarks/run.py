"""Run the benchmarks, and print a table for each question."""

import argparse
import tempfile

import releases
import sections
from launch import SETTINGS

DEFAULT = (
    sections.sizes,
    sections.peers,
    sections.calls,
    sections.solvers,
    sections.ranks,
    sections.first_run,
    sections.free_space,
    sections.in_time,
)
SECTIONS = {s.__name__: s for s in (*DEFAULT, sections.solid_modes, releases.release)}


def print_table(section):
    """A section yields its header and then its rows. Its docstring's first line is the question."""
    print(f"\n## {section.__doc__.splitlines()[0]}\n")
    for count, row in enumerate(section()):
        print("|", " | ".join(row), "|", flush=True)
        if count == 0:
            print("|---" * len(row) + "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all but the last two"
    )
    parser.add_argument("--peers", required=True, help="a Python with benchmarks/peers.txt")
    parser.add_argument("--mpirun", default="mpirun")
    parser.add_argument("--release", default="6c20195", help="the commit to compare with")
    parser.parse_args(namespace=SETTINGS)
    if unknown := set(SETTINGS.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as SETTINGS.folder:
        for chosen in [SECTIONS[name] for name in SETTINGS.sections] or DEFAULT:
            print_table(chosen)
