"""What the subcommands share: their report, their targets, and the record of their flags."""

import hashlib
import time
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.cli.errors import UsageError
from dolfinx_riesz.io.gis.read import companions
from dolfinx_riesz.io.meshes.formats.vtu import piece_files
from dolfinx_riesz.io.meshes.formats.xdmf import heavy_files
from dolfinx_riesz.io.results import staging

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_SOURCES = "input", "observations", "parameters", "sites"
_NOT_PARAMETERS = "command count seed start name output plot overwrite resume quiet traceback"


def say(options: Namespace, label: str, text: str) -> None:
    """One line of the report."""
    if not options.quiet:
        print(f"{label:<8} {text}", flush=True)


def say_wrote(options: Namespace, targets: Iterable[Path], began: float, comm: MPI.Comm) -> None:
    """The report's last line. `began` is from `time.perf_counter`."""
    took = f"{time.perf_counter() - began:.1f} s on {comm.size} rank{'s' * (comm.size > 1)}"
    say(options, "wrote", f"{', '.join(map(str, targets))} in {took}")


def check_targets(options: Namespace, targets: Iterable[Path]) -> None:
    """Fail now rather than after the work. Not collective."""
    sources = [path for name in _SOURCES if (path := getattr(options, name))]
    suffix = options.input and options.input.suffix.lower()
    if suffix in (".xdmf", ".xmf"):
        sources += heavy_files(options.input)
    if suffix == ".pvtu":
        sources += piece_files(options.input)
    for target in targets:
        if any(path.exists() and target.exists() and target.samefile(path) for path in sources):
            raise UsageError(f"{target} is an input of this run. Choose another name.")
    if options.plot:
        if options.plot.suffix.lower() not in _PICTURES:
            raise UsageError(f"--plot needs a name that ends in one of {', '.join(_PICTURES)}.")
        staging.check_target(options.plot, options.overwrite)


def checksum(path: Path) -> str:
    """The file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def record(options: Namespace, **used: Any) -> dict[str, Any]:
    """The flags that define the field, and the checksums of the files. Not collective."""
    paths = {name: path for name in _SOURCES if (path := getattr(options, name))}
    flags = vars(options) | used | {name: str(path) for name, path in paths.items()}
    skipped = _NOT_PARAMETERS.split()
    paths |= {n + other.suffix.lower(): other for n, p in paths.items() for other in companions(p)}
    return {
        "parameters": {k: v for k, v in flags.items() if v is not None and k not in skipped},
        "sha256": {name: checksum(path) for name, path in paths.items()},
    }


def save(comm: MPI.Comm, path: Path, overwrite: bool, write: Callable[[Path], Any]) -> None:
    """Have `write`, which is collective, make a file that becomes `path` once it is whole."""
    with staging.staging(comm, path) as folder:
        write(staged := folder / f"staged{path.suffix}")
        on_root(comm, lambda: staged.rename(folder / staging.DATA))
        staging.publish_from_root(comm, folder, path, overwrite)
