"""Decide where `sample` starts, from what earlier runs have left. Nothing here communicates."""

import json
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

from dolfinx_riesz.io.results import journal
from dolfinx_riesz.io.results.read import find_record, is_complete

HINT = "To go on, run the same command with --resume."
# Files count by their checksums, and the sharing of work changes no sample.
_MAY_DIFFER = "input", "observations", "parameters", "shift_groups"


class Start(NamedTuple):
    """What there is already."""

    stopped: journal.UnfinishedRun | None = None  #: The samples to go on from.
    published: bool = False  #: Whether the result's files, or some of them, are this run's own.
    finished: bool = False  #: Whether they are whole, and need no more work.


def find_start(options: Namespace, record: dict[str, Any]) -> Start:
    """Raise ValueError if --resume finds only runs with other parameters or inputs."""
    path, runs = options.output, journal.beside(options.output)
    matching = [run for run in runs if not difference(run.record, record)]
    if not options.resume:
        if matching and matching[0].stored and not matching[0].is_running:
            warnings.warn(f"Starting again, though {describe(matching[0])}. {HINT}", stacklevel=1)
        return Start()
    earlier = find_record(path)
    published = earlier is not None and not difference(earlier, record)
    journal_is_full = bool(matching) and matching[0].stored == record["count"]
    if earlier is not None and published and is_complete(path, earlier) and not journal_is_full:
        return Start(published=True, finished=True)
    if matching:
        if (version := matching[0].record["version"]) != record["version"]:
            warnings.warn(
                f"Version {version} drew the first samples, and {record['version']} draws the "
                "rest. If the law was corrected in between, start again without --resume.",
                stacklevel=1,
            )
        if matching[0].record["parameters"].get("missed_share"):
            warnings.warn(
                "The first samples were drawn with an earlier, cruder model of what the mesh "
                "misses. For an ensemble with one law, start again without --resume.",
                stacklevel=1,
            )
        return Start(matching[0], published)
    if runs:
        raise ValueError(
            f"Cannot resume the run in {runs[0].folder}: "
            f"{difference(runs[0].record, record)}. Repeat its command, or drop --resume to "
            "start another."
        )
    if earlier is not None and not published and not options.overwrite:
        raise ValueError(
            f"{path} is the finished result of another run: {difference(earlier, record)}. Choose "
            "another name, or replace it with --overwrite."
        )
    return Start(published=published)


def forget(path: Path, record: dict[str, Any]) -> None:
    """Remove what stopped runs had of a result that is now whole."""
    for run in journal.beside(path):
        if not difference(run.record, record) and not run.is_running:
            run.remove()
    journal.remove_empty(path)


def describe(run: journal.UnfinishedRun) -> str:
    """How far a run has got."""
    return f"{run.stored:,} of {run.record['count']:,} samples are kept in {run.folder}"


def difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """The first thing that makes the samples of two records differ, in words."""
    before, now = _settings(old), _settings(json.loads(json.dumps(new)))
    for name in [*before, *now]:
        if before.get(name) != now.get(name):
            was, given = (each.get(name, "not given") for each in (before, now))
            flag = "model" if name == "nested" else name.replace("_", "-")
            return f"--{flag} was {was} and is now {given}"
    for name in [*old["sha256"], *new["sha256"]]:
        if old["sha256"].get(name) != new["sha256"].get(name):
            return f"the {name} file is another one, or has changed"
    if old.get("fingerprint", new["fingerprint"]) != new["fingerprint"]:
        return (
            "the mesh or the observations differ, so a companion file or the version of gmsh has "
            "changed"
        )
    return None


def _settings(record: dict[str, Any]) -> dict[str, Any]:
    flags = {name: value for name, value in record["parameters"].items() if name not in _MAY_DIFFER}
    if flags.pop("missed_share", 0) >= 0.5:  # as the flag was recorded before it had a name
        flags["missed_variance"] = True
    return {name: record[name] for name in ("seed", "start", "count", "name")} | flags
