"""Strong and weak scaling on your machine.

    python benchmarks/scaling.py --ranks 1 2 4 8 --cells 1000
    python benchmarks/scaling.py --ranks 1 8 64 --weak --dimension 3 --cells 40 --launcher srun

It starts one job for each rank count and prints a row for it. For each sample it gives the messages
and bytes that the busiest rank sends, the iterations of PETSc's solvers, and that rank's share of
all the solving, counted in rows times columns.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path


def measure(args):
    """Sample on all ranks of this job, and print the findings as JSON."""
    from mpi4py import MPI

    from common import COMM, HURST, peak_bytes, per_sample, space, timed, warm_up
    from petsc4py import PETSc

    import dolfinx_riesz as dr
    from dolfinx_riesz._runtime.collective import TRAFFIC
    from dolfinx_riesz.solvers.sums import SOLVED

    PETSc.Log.begin()
    if args.warm_up:
        warm_up(args.dimension, args.solver)
    cells = round(args.cells * (COMM.size ** (1 / args.dimension) if args.weak else 1))
    shape = "square" if args.dimension == 2 else "cube"
    V = space(f"lake:{args.lake}" if args.lake else f"{shape}:{cells}", args.folder)
    method = dr.CIM(solver=args.solver, shift_groups=args.shift_groups)
    field, setup = timed(lambda: dr.RieszField(V, HURST, method=method))
    event = PETSc.Log.Event("Ensemble")
    TRAFFIC.clear()
    SOLVED.clear()
    samples = args.samples or max(32, field.info()["block"])
    with event:
        seconds = per_sample(field, samples, repeats=1)
    log, info = event.getPerfInfo(), field.info()
    counts = {
        name: COMM.allreduce(log[key] + TRAFFIC[name], MPI.MAX) / samples
        for name, key in (("messages", "numMessages"), ("bytes", "messageLength"))
    }
    work = COMM.allgather(SOLVED["values"])
    counts |= {"solving": sum(map(bool, work)), "share": max(work) / sum(work)}
    result = info | counts | {"setup": setup, "sample": seconds, "peak": peak_bytes()}
    field.destroy()
    if COMM.rank == 0:
        print(json.dumps(result))


def main(args):
    """Launch the jobs."""
    print(
        "| Ranks | Unknowns | Solver | Shift groups | Set-up, s | One sample, ms "
        "| Efficiency against the first row | Peak memory of a rank, MB "
        "| Iterations, over all shifts | Messages per sample | kB sent per sample "
        "| Ranks that solve | Busiest rank's share of the solving |\n" + "|---" * 13 + "|"
    )
    if args.lake and not Path(args.folder, f"{args.lake}.npz").exists():
        case = json.dumps({"name": args.lake, "folder": args.folder})
        subprocess.run(
            [sys.executable, Path(__file__).with_name("cases.py"), "lake", case],
            check=True,
            stdout=subprocess.PIPE,
        )
    first = None
    for ranks in args.ranks:
        command = [
            *shlex.split(args.launcher),
            "-n",
            str(ranks),
            sys.executable,
            *sys.argv,
            "--job",
        ]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
        found = json.loads(done.stdout.splitlines()[-1])
        rate = found["unknowns"] / found["sample"] / ranks
        first = first or rate
        print(
            f"| {ranks} | {found['unknowns']:,} | {found['solver']} | {found['shift_groups']} "
            f"| {found['setup']:.1f} | {1e3 * found['sample']:.1f} | {rate / first:.2f} "
            f"| {found['peak'] / 1e6:.0f} | {sum(found['iterations'])} | {found['messages']:.1f} "
            f"| {found['bytes'] / 1e3:.0f} | {found['solving']} | 1/{1 / found['share']:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--ranks", type=int, nargs="+", default=[1, 2])
    add("--cells", type=int, default=512, help="a side; with --weak, for one rank")
    add("--weak", action="store_true", help="grow the mesh with the ranks")
    add("--dimension", type=int, choices=(2, 3), default=2)
    add("--lake", choices=("20k", "100k", "200k", "2m"), help="in place of a square or cube")
    add("--folder", default=tempfile.gettempdir(), help="where the lake's mesh is kept")
    add("--samples", type=int, help="by default one block, and at least 32")
    add("--no-warm-up", dest="warm_up", action="store_false", help="if only the counts matter")
    add("--solver", default="auto")
    add("--shift-groups", type=int)
    add("--launcher", default="mpirun", help="a command that takes -n")
    add("--job", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    (measure if arguments.job else main)(arguments)
