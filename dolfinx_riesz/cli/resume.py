"""Decide where `sample` starts, from what earlier runs have left. Nothing here communicates."""

import json
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

from dolfinx_riesz._runtime.disk import in_units, stored_bytes
from dolfinx_riesz.io.results import journal, remains
from dolfinx_riesz.io.results.formats.suffixes import format_of
from dolfinx_riesz.io.results.staging import advice_on_replacing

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
            _warn(f"Starting again, though {describe(matching[0])}. {HINT}")
        return Start()
    earlier = remains.find_record(path)
    published = earlier is not None and not difference(earlier, record)
    # A run that was killed while it moved its files into place does that step again.
    journal_is_full = bool(matching) and matching[0].stored == record["count"]
    if earlier and published and not journal_is_full and _is_whole(path, earlier):
        return Start(published=True, finished=True)
    if runs and not matching and not published:
        raise ValueError(
            f"Cannot resume the run in {runs[0].folder}: "
            f"{difference(runs[0].record, record)}. Repeat its command, or drop --resume to "
            f"start another, which leaves its {runs[0].stored:,} samples there."
        )
    if not options.overwrite:
        _make_way(path, earlier, record)
    if published and not matching:
        _warn(f"{path} is damaged or lacks a file, so its samples are drawn again.")
    if matching:
        _warn_of_changed_law(matching[0], record)
        return Start(matching[0], published)
    for folder in journal.unreadable(path):
        _warn(
            f"Starting again, as {folder} has no readable record of its run. Its "
            f"{in_units(stored_bytes(folder))} stay there until you delete them."
        )
    return Start(published=published)


def _is_whole(path: Path, record: dict[str, Any]) -> bool:
    return remains.is_complete(path, record) or remains.repair(path, record)


def _make_way(path: Path, earlier: dict[str, Any] | None, record: dict[str, Any]) -> None:
    """Raise if writing `path` would replace another's data, and move what no record claims."""
    result_format = format_of(path)
    if earlier is None:
        for moved in remains.set_aside(path):
            _warn(f"{path} is damaged and does not say of which run it is. It is kept as {moved}.")
    elif cause := difference(earlier, record):
        advice = advice_on_replacing(*result_format.files(path))
        raise ValueError(f"{path} is the result of another run: {cause}. {advice}")
    elif foreign := result_format.foreign_file(path, earlier):
        raise ValueError(f"{foreign} is not the data of {path}. {advice_on_replacing(foreign)}")


def _warn_of_changed_law(stopped: journal.UnfinishedRun, record: dict[str, Any]) -> None:
    again = f"start again without --resume, which draws those {stopped.stored:,} anew"
    if (version := stopped.record["version"]) != record["version"]:
        _warn(
            f"Version {version} drew the first samples, and {record['version']} draws the rest. "
            f"If the law was corrected in between, {again}."
        )
    if stopped.record["parameters"].get("missed_share"):
        _warn(
            "The first samples were drawn with an earlier, cruder model of what the mesh misses. "
            f"For an ensemble with one law, {again}."
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=1)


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
    if "fields" in old:
        return "it holds a prediction"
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
