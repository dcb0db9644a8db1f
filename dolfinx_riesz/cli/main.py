"""Run a subcommand on all ranks, and turn whatever goes wrong into one line."""

import sys
import time
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from functools import partial
from io import StringIO

from mpi4py import MPI

from tqdm import tqdm

from dolfinx_riesz._runtime.collective import require_same
from dolfinx_riesz._runtime.progress import notices_reworded, without_notices
from dolfinx_riesz.cli import fit, info, predict, resume, sample
from dolfinx_riesz.cli.arguments import PROGRAM, parse
from dolfinx_riesz.cli.compile import command as compiling
from dolfinx_riesz.cli.errors import UsageError, with_flags
from dolfinx_riesz.cli.termination import on_sigterm

# How long a rank that has failed waits for the others to fail too, before it stops them.
_BARRIER_TIMEOUT_SECONDS = 30
_COMMANDS = {"compile": compiling, "fit": fit, "info": info, "predict": predict, "sample": sample}
_UNTOUCHED = "Earlier results are untouched."


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. Collective over all ranks."""
    comm = MPI.COMM_WORLD
    argv = list(sys.argv[1:] if argv is None else argv)
    failure_comm, options = comm.Dup(), None
    with ExitStack() as stack:
        stack.callback(failure_comm.Free)
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_: _say("warning", message, comm.rank == 0)
        stack.enter_context(notices_reworded(with_flags))
        if comm.rank != 0:
            stack.enter_context(redirect_stdout(StringIO()))
        try:
            require_same(comm, "Every rank needs the same arguments.", command=argv)
            options = parse(argv)
            words = "Terminated. " + (resume.HINT if _resumable(options) else _UNTOUCHED)
            stack.enter_context(
                on_sigterm(comm.size, partial(_say, "error", words, comm.rank == 0))
            )
            if getattr(options, "quiet", False):
                stack.enter_context(without_notices())
            if mismatch := info.launcher_mismatch(comm):
                _say("warning", mismatch, True)
            _COMMANDS[options.command].run(options, comm)
        except SystemExit:  # after --help or --version
            return 0
        except (Exception, KeyboardInterrupt) as error:
            return _fail(failure_comm, error, "--traceback" in argv, _can_iterate(options))
    return 0


def _resumable(options: Namespace) -> bool:
    return options.command == "sample" and options.output is not None


def _can_iterate(options: Namespace | None) -> bool:
    """Whether the flags show that --solver iterative would be accepted, and be a change."""
    if options is None or options.command not in ("sample", "predict") or not options.input:
        return False
    other_law = options.law in ("kernel", "free-space") or options.model or options.nested
    solves = not (other_law or options.keep_outside or (options.parameters and not options.law))
    return solves and options.method != "spectral" and options.solver != "iterative"


def _fail(comm: MPI.Comm, error: BaseException, verbose: bool, can_iterate: bool) -> int:
    everyone = comm.Ibarrier()
    deadline = time.monotonic() + _BARRIER_TIMEOUT_SECONDS
    while not (shared := everyone.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    prints = comm.rank == 0 or not shared
    if verbose and prints:
        traceback.print_exception(error)
    if isinstance(error, KeyboardInterrupt):
        message, status = f"Interrupted. {_UNTOUCHED}", 130
    elif isinstance(error, MemoryError):
        ours = type(error) is MemoryError and str(error).endswith(".")  # which names its remedy
        advice = "Out of memory. Use a coarser mesh" + ", or --solver iterative" * can_iterate + "."
        message, status = str(error) if ours else advice, 1
    elif isinstance(error, ValueError | OSError | ImportError | RuntimeError):
        message, status = str(error), 2 if isinstance(error, UsageError) else 1
    else:
        message, status = f"{type(error).__name__}: {error} (--traceback shows where)", 1
    _say("error", " ".join([message, *getattr(error, "__notes__", [])]), prints)
    if not shared:
        comm.Abort(status)
    comm.Barrier()  # A launcher may kill rank 0 as soon as another rank exits.
    return status


def _say(kind: str, message: object, prints: bool) -> None:
    if prints:
        line = f"{PROGRAM}: {kind}: {with_flags(' '.join(str(message).split()))}"
        with tqdm.external_write_mode(sys.stderr, nolock=True):  # It steps over a progress bar.
            print(line, file=sys.stderr, flush=True)
