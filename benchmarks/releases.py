"""This code beside a release, in alternation on one core. It is for finding regressions."""

import os
import subprocess
from pathlib import Path

from launch import HERE, SETTINGS, THREADS, case, command_for, compared, median_pair, one_core
from sections import LAKE, first_script


def unpacked():
    """A folder with the package of the commit that `--release` names."""
    command = "git", "-C", HERE.parent, "archive", SETTINGS.release, "dolfinx_riesz"
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(("tar", "-x", "-C", SETTINGS.folder), input=archive, check=True)
    return Path(SETTINGS.folder)


def in_turns(sources, tasks):
    """For each task, so many pairs of times from two processes that hold the lake's field."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command, environment = command_for("paced", LAKE), os.environ | THREADS
    sides = [
        subprocess.Popen(command, env=environment | {"PYTHONPATH": str(source)}, **pipes)
        for source in sources
    ]

    def seconds(side, task):
        print(task, file=side.stdin, flush=True)
        return float(side.stdout.readline())

    found = {
        task: [[seconds(side, task) for side in sides] for _ in range(pairs + 1)][1:]
        for task, pairs in tasks.items()
    }
    for side in sides:
        side.communicate()
    return found


def release():
    """How long does this code take, compared with the release?"""
    yield "Task", "This code", f"Release {SETTINGS.release}", "This code / the release"
    sources = HERE.parent, unpacked()

    def alternating(pairs, mesh, **options):
        return [
            [case("sampling", mesh, s, repeats=1, **options) for s in sources] for _ in range(pairs)
        ]

    def pair(runs, key):
        return median_pair([[run[key] for run in both] for both in runs])

    with one_core():
        lakes = alternating(7, LAKE, count=32, serial_part=True)
        yield compared("The lake of 200,000: set-up", *pair(lakes, "setup"))
        yield compared("The part of set-up on rank 0 alone", *pair(lakes, "serial"))
        now, then = (peak / 1e9 for peak in pair(lakes, "peak"))
        yield "Peak memory", f"{now:.2f} GB", f"{then:.2f} GB", f"{now / then:.2f}"
        found = in_turns(sources, {"sample": 15, "product": 9, "variance": 3, "change": 5})
        yield compared("A sample within an ensemble", *median_pair(found["sample"]))
        yield compared("A product with `noise_map()`", *median_pair(found["product"]))
        yield compared("`variance()`", *median_pair(found["variance"]))
        yield compared("A change of H, after the first change", *median_pair(found["change"]))
        cubes = alternating(5, "cube:62", count=16, matern=True)
        yield compared("Matérn on the cube of 250,000: set-up", *pair(cubes, "setup"))
        yield compared("Matérn on the cube of 250,000: a sample", *pair(cubes, "sample"))
        cold = [[first_script(s / "dolfinx_riesz")[0] for s in sources] for _ in range(5)]
        yield compared("A first script on 10,000 nodes, with empty caches", *median_pair(cold))
