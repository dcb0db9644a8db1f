"""The command's flags. Each one, once released, keeps its name and meaning."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from dolfinx_riesz._runtime.version import __version__
from dolfinx_riesz.cli.covariances import MODELS
from dolfinx_riesz.io.projection import UNITS

PROGRAM = "dolfinx-riesz"
_TRENDS = "none", "constant", "linear"
_EXAMPLE = f"example: {PROGRAM} sample lake.geojson --hurst 0.4 --output x.xdmf --plot x.png"
_FIT = f"example: {PROGRAM} fit lake.geojson --observations depths.csv --law matern --walls open"


class UsageError(ValueError):
    """Flags that make no sense, whatever the files hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-3 is a value

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """A flag that was not given is None, so that a misplaced one can be refused."""
    options = build_parser().parse_args(words)
    if options.command != "fit":
        return options
    # Both commands describe a law by the same names.
    return argparse.Namespace(**vars(parse(["sample", "input"])) | vars(options))


def with_defaults(options: argparse.Namespace) -> argparse.Namespace:
    """The law and the mean, where neither a flag nor a saved fit gave them."""
    defaults = {"law": options.law or "riesz", "mean": options.mean or 0.0}
    return argparse.Namespace(**vars(options) | defaults)


def build_parser() -> argparse.ArgumentParser:
    """The parser of all subcommands."""
    parser = _Parser(prog=PROGRAM, description="Gaussian random fields on meshes.", epilog=_EXAMPLE)
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{sample,fit,info}")

    about = "draw samples of a field on a mesh or inside an outline"
    sample = commands.add_parser(
        "sample", help=about, description=about, usage="%(prog)s INPUT [options]", epilog=_EXAMPLE
    )
    for add_group in (_ensemble, _law, _model, _boundary, _method, _observations, _input):
        add_group(sample)

    about = "estimate a law from observations, and save it for sample --parameters"
    usage = "%(prog)s INPUT --observations FILE [options]"
    fit = commands.add_parser("fit", help=about, description=about, usage=usage, epilog=_FIT)
    for add_group in (_fit_output, _fitted_law, _boundary, _fitted_observations, _input):
        add_group(fit)

    about = "print the stack, the solvers and the rank count, or what a file holds"
    info = commands.add_parser("info", help=about, description=about)
    info.add_argument(
        "file", nargs="?", type=Path, help="a mesh, to list its groups, or a result, for its record"
    )
    info.add_argument("--layer", metavar="NAME", help="an outline's layer or sheet")
    for command in (sample, fit, info):
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _switch(add: Any, flag: str, text: str, value: bool = True, dest: str | None = None) -> None:
    add(flag, action="store_const", const=value, dest=dest, help=text)


def _ensemble(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("ensemble and output").add_argument
    add("--count", type=int, default=1, metavar="N", help="the number of samples (default 1)")
    add("--seed", type=int, default=0, metavar="N", help="chooses the ensemble (default 0)")
    add("--start", type=int, default=0, metavar="N", help="the first sample's index (default 0)")
    add("-o", "--output", type=Path, metavar="FILE", help=".xdmf, .bp (VTX), .vtu or .npz")
    add("--plot", type=Path, metavar="FILE", help="a picture of the first sample: .png, .pdf, .svg")
    add("--name", default="X", help="the field's name in the output (default X)")
    add("--resume", action="store_true", help="continue this run if it was stopped, or start it")
    _common_flags(add)


def _fit_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, default="fit.json", metavar="FILE", help="default fit.json")
    add("--plot", type=Path, metavar="FILE", help="the variograms (default: the output as .png)")
    add("--seed", type=int, default=0, metavar="N", help="fixes an approximate likelihood")
    _common_flags(add)


def _common_flags(add: Any) -> None:
    add("--overwrite", action="store_true", help="replace existing results")
    add("--quiet", action="store_true", help="print only warnings and errors")


def _law(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("law (lengths are in the mesh's unit)").add_argument
    add("--parameters", type=Path, metavar="FILE", help="a saved fit, for the flags not given")
    add("--law", choices=["riesz", "matern", "kernel", "free-space"], help="default riesz")
    add("--hurst", type=float, metavar="H", help="riesz, kernel: the Hurst exponent (required)")
    add("--scale", type=float, help="riesz, kernel: a factor on the fluctuations (default 1)")
    add("--nu", type=float, help="matern: the smoothness (required)")
    add("--range", type=float, metavar="LENGTH", help="matern: the correlation range (required)")
    add("--sigma", type=float, help="the standard deviation (default 1; riesz, kernel: rescales)")
    _switch(add, "--pointwise", "rescale to --sigma at every node, not on average")
    add("--mean", type=float, help="the expected value (default 0)")
    add("--slope", type=float, nargs="+", metavar="G", help="adds G·x to the mean")
    add("--metric", choices=["geodesic", "euclidean"], help="kernel: default geodesic")
    _geometry(add, pinned="riesz, brownian")


def _model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "covariance model (free-space)",
        "matern takes --nu and --range. gaussian takes --length, and stable and cauchy also "
        "--power. power-law takes --hurst, --longest and --shortest. brownian takes --hurst "
        "(default 0.5), and its --sigma is that of an increment over one unit.",
    ).add_argument
    add("--model", choices=list(MODELS), help="required")
    add("--length", type=float, help="the L in exp(-(r/L)^2), the correlation of gaussian")
    about = "stable is exp(-(r/L)^P), and cauchy is (1 + (r/L)^2)^(-P/2)"
    add("--power", type=float, metavar="P", help=about)
    add("--longest", type=float, metavar="LENGTH", help="power-law: the upper cut-off")
    add("--shortest", type=float, metavar="LENGTH", help="power-law: the lower one (default 0)")


def _fitted_law(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("law (a parameter that is given stays fixed)").add_argument
    add("--law", choices=["riesz", "matern"], help="default riesz")
    add("--hurst", type=float, metavar="H", help="riesz: the Hurst exponent")
    add("--scale", type=float, help="riesz: a factor on the fluctuations")
    add("--nu", type=float, help="matern: the smoothness")
    add("--range", type=float, metavar="LENGTH", help="matern: the correlation range")
    add("--sigma", type=float, help="matern: the standard deviation")
    add("--mean", type=float, help="the known expected value, with --trend none")
    _switch(add, "--fit-anisotropy", "estimate the directions and ratios of the correlation")
    _geometry(add, pinned="riesz")


def _geometry(add: Any, pinned: str) -> None:
    add("--origin", type=float, nargs="+", metavar="X", help=f"{pinned}: pin the field here")
    add("--diffusion", type=float, nargs="+", metavar="D", help="the tensor, row by row")
    add("--anisotropy", type=float, nargs="+", metavar="RATIO", help="relative lengths by axis")
    add("--angle", type=float, metavar="DEGREES", help="of the first axis, anticlockwise from x")


def _boundary(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "boundary conditions (riesz, matern)",
        "A GROUP of facets is a name or a tag; with none, the whole boundary. The rest is Neumann, "
        "unless --walls is given. With no condition at all, matern has --walls robin.",
    ).add_argument
    add("--dirichlet", nargs="*", action="append", metavar="GROUP", help="the field is its mean")
    add("--robin", nargs="+", action="append", metavar=("C", "GROUP"), help="du/dn + C u = 0")
    _switch(add, "--neumann", "du/dn = 0 on the whole boundary")
    add(
        "--walls",
        choices=["robin", "reflecting", "open"],
        help="matern: open imitates free space, and reflecting gives --sigma at every node",
    )


def _method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method (riesz, matern)").add_argument
    add("--method", choices=["cim", "spectral"], help="default cim")
    add("--tol", type=float, help="cim: the relative error of every mode (default 1e-3)")
    add("--nodes", type=int, metavar="N", help="cim: the number of shifts, in place of --tol")
    add("--quadrature", choices=["rational", "conformal"], help="cim: default rational")
    add("--solver", choices=["auto", "batched", "direct", "iterative"], help="cim: default auto")
    add("--shift-groups", type=int, metavar="N", help="cim: groups of ranks that share the shifts")
    add("--modes", metavar="N", help="spectral: a number of modes, or all (required)")
    add("--petsc-option", action="append", metavar="KEY=VALUE", help="may be repeated")


def _observations(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("observations").add_argument
    _table(add, required=False)
    add("--noise", metavar="SD", help="the errors' standard deviation, or its column (default 0)")
    add("--trend", choices=_TRENDS, help="what the data estimate of the mean")
    _switch(add, "--unknown-mean", "estimate a constant mean (default for a Neumann riesz field)")
    _switch(add, "--known-mean", "take --mean as it is", False, "unknown_mean")


def _fitted_observations(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("observations").add_argument
    _table(add, required=True)
    add("--noise", metavar="SD", help="the errors' standard deviation or its column, if known")
    add("--trend", choices=_TRENDS, help="what the data estimate of the mean (default constant)")


def _table(add: Any, required: bool) -> None:
    about = "a table of x, y (or lon, lat) and values (text or .xlsx), or a GIS layer of points"
    add("--observations", type=Path, metavar="FILE", required=required, help=about)
    add("--value", metavar="COLUMN", help="the column of values")
    add("--coordinates", nargs="+", metavar="COLUMN", help="the points' columns: names or numbers")
    add("--observations-in", choices=["lonlat", "mesh"], help="what the points are, if in doubt")
    add("--observations-crs", metavar="CRS", help="the points' system, such as EPSG:25832")
    add("--observations-layer", metavar="NAME", help="the layer or sheet, if there are several")
    about = "leave out rows that have this code for no value, such as -9999; may be repeated"
    add("--missing", action="append", metavar="CODE", help=about)
    _switch(add, "--drop-incomplete", "leave out rows with a blank or NA")
    _switch(add, "--drop-outside", "leave out points that are not on the mesh")
    _switch(add, "--log", "the field is the natural logarithm of the values")


def _input(parser: argparse.ArgumentParser) -> None:
    about = (
        "a mesh (.msh .xdmf .vtu .pvtu .vtk .e .exo .ex2 .mesh .inp .stl .obj .ply) or an outline "
        "(.geojson .shp .gpkg .kml .kmz .csv .txt .xlsx)"
    )
    parser.add_argument("input", type=Path, metavar="INPUT", help=about)
    add = parser.add_argument_group("reading and meshing").add_argument
    add("--cell-size", type=float, metavar="LENGTH", help="outline: default for 20,000 triangles")
    _switch(add, "--simplify", "outline: coarsen the boundary to the cell size")
    add("--unit", choices=UNITS, help="outline: what degrees are projected to (default km)")
    _switch(add, "--lonlat", "outline: its coordinates are degrees")
    _switch(add, "--planar", "outline: its coordinates are not degrees", False, "lonlat")
    add("--layer", metavar="NAME", help="outline: the layer or sheet, if there are several")
    add("--crs", help="outline: its reference system, such as EPSG:25832, in place of the file's")
    _switch(add, "--reproject", "outline: leave its projected system for one that keeps lengths")
    add("--tags", metavar="ARRAY", help="mesh: the cell array that holds the tags")
    _switch(add, "--merge-nodes", "mesh: join nodes that lie at one place")
    _switch(add, "--no-merge-nodes", "mesh: keep them apart", False, "merge_nodes")
    add("--decimal", choices=[".", ","], metavar="MARK", help="tables: the decimal mark, . or ,")
    add("--encoding", help="observations: the code page, such as cp1252")
