"""Run every path once on each host, so that later runs find their kernels and forms on disk."""

import time
import warnings
from argparse import Namespace

from mpi4py import MPI

from dolfinx_riesz._runtime.collective import collective, total
from dolfinx_riesz._runtime.form_cache import unsaved_form_count
from dolfinx_riesz._runtime.kernel_cache import compiled_count, unsaved_count
from dolfinx_riesz._runtime.progress import without_notices
from dolfinx_riesz.cli.compile.paths import PATHS
from dolfinx_riesz.cli.files import say


def run(options: Namespace, comm: MPI.Comm) -> None:
    """Carry out the command. Collective."""
    began, before = time.perf_counter(), compiled_count()
    first_on_host = comm.allgather(MPI.Get_processor_name()).index(MPI.Get_processor_name())
    say(options, "compile", "With empty caches this takes a minute or two.")
    # Rank 0 goes first. Other hosts then compile only if their caches or processors differ.
    for has_turn in (comm.rank == 0, 0 < comm.rank == first_on_host):
        failure = None
        try:
            if has_turn:
                _run_paths(options)
        except Exception as error:
            failure = error
        _sleep_until_all_arrive(comm)
        with collective(comm):
            if failure is not None:
                raise failure
    count, seconds = total(comm, compiled_count() - before), time.perf_counter() - began
    say(options, "done", f"compiled {count} kernels in {seconds:.0f} s")


def _run_paths(options: Namespace) -> None:
    unsaved, unsaved_forms = unsaved_count(), unsaved_form_count()
    for number, (name, path) in enumerate(PATHS.items(), 1):
        say(options, f"{number} of {len(PATHS)}", name)
        with without_notices(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The meshes are too coarse for their laws.
            path(MPI.COMM_SELF)
        if unsaved_count() > unsaved:
            raise OSError(
                "The kernels cannot be kept: no cache is writable, or its disk is full. Set "
                "NUMBA_CACHE_DIR to a writable folder, here and in later runs."
            )
        if unsaved_form_count() > unsaved_forms:
            raise OSError(
                "The forms cannot be kept: their cache is not writable, or its disk is full. Set "
                "XDG_CACHE_HOME to a writable folder, here and in later runs."
            )


def _sleep_until_all_arrive(comm: MPI.Comm) -> None:
    """A rank that waited inside MPI would keep a core busy."""
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(0.05)
