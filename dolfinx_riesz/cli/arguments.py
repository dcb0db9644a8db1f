"""The command's flags. Each one, once released, keeps its name and meaning."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from dolfinx_riesz._runtime.version import __version__
from dolfinx_riesz.cli.covariances import MODELS
from dolfinx_riesz.cli.errors import UsageError
from dolfinx_riesz.cli.nesting import KeepOrder, group_by_model
from dolfinx_riesz.io.projection import UNITS

PROGRAM = "dolfinx-riesz"
_TRENDS = "none", "constant", "linear"
_DEFAULT_LAW = "default riesz, or free-space with --model or without INPUT"
_SAMPLE = "sample lake.geojson --hurst 0.4 --output x.xdmf --plot x.png"
_FIT = (
    "fit lake.geojson --observations depths.csv --law matern --walls open",
    "fit --observations wells.csv --value arsenic --log --covariates depth",
    "fit --observations soil.csv --model matern --nu 0.5 --model gaussian",
)
_PREDICT = (
    "predict lake.geojson --parameters fit.json --observations depths.csv -o map.vtu",
    "predict --parameters fit.json --observations wells.csv --sites new.csv -o new_as.csv",
)


class _Formatter(argparse.HelpFormatter):
    def _fill_text(self, text: str, width: int, indent: str) -> str:
        """Keep each example on its own line."""
        return text if text.startswith("example") else super()._fill_text(text, width, indent)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-3 is a value

    def error(self, message: str) -> NoReturn:
        if message.endswith("required: --observations"):
            message += ", which names the table of measurements, with or without an outline"
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """A flag that was not given is None, so that a misplaced one can be refused."""
    parser = build_parser()
    options = parser.parse_args(words)
    if options.command in ("info", "compile"):
        return options
    # All other commands describe a law by the same names.
    defaults = vars(parser.parse_args(["predict", "--observations", "file"]))
    defaults |= vars(parser.parse_args(["sample"])) | {"fit_anisotropy": None}
    return group_by_model(argparse.Namespace(**defaults | vars(options)))


def build_parser() -> argparse.ArgumentParser:
    """The parser of all subcommands."""
    about, examples = "Gaussian random fields on meshes.", _examples(_SAMPLE, _FIT[0], _PREDICT[0])
    parser = _Parser(prog=PROGRAM, description=about, epilog=examples)
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, about: str, usage: str, *examples: str) -> argparse.ArgumentParser:
        usage, epilog = f"%(prog)s {usage} [options]", _examples(*examples)
        return commands.add_parser(name, help=about, description=about, usage=usage, epilog=epilog)

    about = "draw samples of a field on a mesh or inside an outline"
    sample = add_command("sample", about, "INPUT", _SAMPLE)
    for add_group in (_ensemble, _law, _model, _boundary, _method, _observations, _input):
        add_group(sample)

    about = "estimate a law from observations, and save it for predict and sample"
    fit = add_command("fit", about, "[INPUT] --observations FILE", *_FIT)
    for add_group in (_fit_output, _fitted_law, _model, _boundary, _fitted_observations, _input):
        add_group(fit)

    about = "krige: write the mean and deviation given observations, on the mesh or at sites"
    predict = add_command("predict", about, "[INPUT] --observations FILE -o FILE", *_PREDICT)
    for add_group in (_prediction, _sites, _law, _model, _boundary, _method):
        add_group(predict)
    _observations(predict, required=True)
    _input(predict)

    about = "print the stack, the solvers and the rank count, or what a file holds"
    info = commands.add_parser("info", help=about, description=about)
    info.add_argument(
        "file", nargs="?", type=Path, help="a mesh, to list its groups, or a result, for its record"
    )
    _reading(info)

    about = "compile all kernels and the common forms now, so that no later run waits for them"
    compiling = commands.add_parser("compile", help=about, description=about)
    _quiet(compiling.add_argument)
    for command in (sample, fit, predict, info, compiling):
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _examples(*commands: str) -> str:
    lines = (f"\n  {PROGRAM} {command}" for command in commands)
    return f"example{'s' * (len(commands) > 1)}:{''.join(lines)}"


def _of_a_scale(add: Any, flag: str, text: str, **options: Any) -> None:
    """A number that each of several nested scales has for itself."""
    add(flag, action=KeepOrder, type=float, help=text, **options)


def _switch(add: Any, flag: str, text: str, value: bool = True, dest: str | None = None) -> None:
    add(flag, action="store_const", const=value, dest=dest, help=text)


def _where(add: Any, flag: str, text: str) -> None:
    def condition(word: str) -> str:
        if not word.partition("=")[0].strip() or "=" not in word:
            raise argparse.ArgumentTypeError(f"expected COLUMN=VALUE, got {word!r}")
        return word

    add(
        flag,
        action="append",
        type=condition,
        metavar="COLUMN=VALUE",
        help=f"{text}; may be repeated",
    )


def choice_of(conditions: list[str] | None) -> dict[str, list[str]]:
    """The readers' `where`, from a flag's uses. A repeated column may have any of its values."""
    choice: dict[str, list[str]] = {}
    for name, _, value in (condition.partition("=") for condition in conditions or ()):
        choice.setdefault(name.strip(), []).append(value.strip())
    return choice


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


def _prediction(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "output",
        "The fields or columns are mean and std. Under --log they are mean_of_log, std_of_log, and "
        "median on the values' own scale. std leaves out the noise of a new measurement.",
    ).add_argument
    about = ".xdmf, .bp (VTX), .vtu or .npz for the mesh; .csv for --sites"
    add("-o", "--output", type=Path, metavar="FILE", help=about)
    add(
        "--plot", type=Path, metavar="FILE", help="maps of the mean and deviation: .png, .pdf, .svg"
    )
    add("--name", help="a prefix for the fields or columns, such as zinc")
    _common_flags(add)


def _sites(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "sites",
        "The output has all rows and columns of this table. It needs the columns of --covariates. "
        "A site off the mesh gets empty cells, unless --keep-outside is given or INPUT is not.",
    ).add_argument
    about = "predict at the points of this table or layer, and not on the mesh"
    add("--sites", "--at", type=Path, metavar="FILE", help=about)
    about = "the points' columns, if they are not as in the observations"
    add("--sites-coordinates", nargs="+", metavar="COLUMN", help=about)
    add("--sites-depth", metavar="COLUMN", help="the column of depths, likewise")
    add("--sites-in", choices=["lonlat", "mesh"], help="what the points are, likewise")
    add("--sites-crs", metavar="CRS", help="the points' system, likewise")
    add("--sites-layer", metavar="NAME", help="the layer or sheet, if there are several")
    _where(add, "--sites-where", "predict only at the rows with this value")


def _common_flags(add: Any) -> None:
    add("--overwrite", action="store_true", help="replace existing results")
    _quiet(add)


def _quiet(add: Any) -> None:
    add("--quiet", action="store_true", help="print only warnings and errors")


def _law(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("law (lengths are in the mesh's unit)").add_argument
    add("--parameters", type=Path, metavar="FILE", help="a saved fit, for the flags not given")
    add("--law", choices=["riesz", "matern", "kernel", "free-space"], help=_DEFAULT_LAW)
    _of_a_scale(add, "--hurst", "riesz, kernel: the Hurst exponent (required)", metavar="H")
    add("--scale", type=float, help="riesz, kernel: a factor on the fluctuations (default 1)")
    _of_a_scale(add, "--nu", "matern: the smoothness (required)")
    _of_a_scale(add, "--range", "matern: the correlation range (required)", metavar="LENGTH")
    _of_a_scale(add, "--sigma", "the standard deviation (default 1; riesz, kernel: rescales)")
    _switch(add, "--pointwise", "rescale to --sigma at every node, not on average")
    add("--mean", type=float, help="the expected value (default 0)")
    add("--slope", type=float, nargs="+", metavar="G", help="adds G·x to the mean")
    add("--metric", choices=["geodesic", "euclidean"], help="kernel: default geodesic")
    _geometry(add)


def _model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "covariance model (free-space)",
        "matern takes --nu and --range. gaussian takes --length, and stable and cauchy also "
        "--power. power-law takes --hurst, --longest and --shortest. brownian takes --hurst "
        "(default 0.5), and its --sigma is that of an increment over one unit. For nested scales "
        "repeat --model, each time followed by its own parameters and --sigma. Their fields are "
        "added. fit estimates what is not given, apart from --shortest.",
    ).add_argument
    about = "may be repeated, for nested scales (default without INPUT: matern)"
    add("--model", action=KeepOrder, choices=list(MODELS), help=about)
    _of_a_scale(add, "--length", "the L in exp(-(r/L)^2), the correlation of gaussian")
    about = "stable is exp(-(r/L)^P), and cauchy is (1 + (r/L)^2)^(-P/2)"
    _of_a_scale(add, "--power", about, metavar="P")
    _of_a_scale(add, "--longest", "power-law: the upper cut-off", metavar="LENGTH")
    _of_a_scale(add, "--shortest", "power-law: the lower one (default 0)", metavar="LENGTH")


def _fitted_law(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("law (a parameter that is given stays fixed)").add_argument
    add("--law", choices=["riesz", "matern", "free-space"], help=_DEFAULT_LAW)
    _of_a_scale(add, "--hurst", "riesz: the Hurst exponent", metavar="H")
    add("--scale", type=float, help="riesz: a factor on the fluctuations")
    _of_a_scale(add, "--nu", "matern: the smoothness")
    _of_a_scale(add, "--range", "matern: the correlation range", metavar="LENGTH")
    _of_a_scale(add, "--sigma", "matern, free-space: the standard deviation")
    add("--mean", type=float, help="the known expected value, with --trend none")
    _switch(add, "--fit-anisotropy", "estimate the directions and ratios of the correlation")
    _geometry(add)


def _geometry(add: Any) -> None:
    add("--origin", type=float, nargs="+", metavar="X", help="riesz, brownian: pin it here")
    _of_a_scale(add, "--diffusion", "the tensor, row by row", nargs="+", metavar="D")
    _of_a_scale(add, "--anisotropy", "relative lengths by axis", nargs="+", metavar="RATIO")
    _of_a_scale(add, "--angle", "of the first axis, anticlockwise from x", metavar="DEGREES")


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
        "--variance-samples",
        type=int,
        metavar="N",
        help="for reflecting walls or --pointwise: estimate the variance; 1000 give 3%%",
    )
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


def _observations(parser: argparse.ArgumentParser, required: bool = False) -> None:
    add = _table(parser, required)
    add("--noise", metavar="SD", help="the errors' standard deviation, or its column (default 0)")
    add("--trend", choices=_TRENDS, help="what the data estimate of the mean")
    _switch(add, "--unknown-mean", "estimate a constant mean (default for a Neumann riesz field)")
    _switch(add, "--known-mean", "take --mean as it is", False, "unknown_mean")
    when = "" if required else " with a fit's noise, or without INPUT"
    _switch(add, "--missed-variance", f"count the variation within a cell (default{when})")
    about = "take the observations for values of the field on the mesh"
    _switch(add, "--no-missed-variance", about, False, "missed_variance")


def _fitted_observations(parser: argparse.ArgumentParser) -> None:
    add = _table(parser, required=True)
    add("--noise", metavar="SD", help="the errors' standard deviation or its column, if known")
    add("--trend", choices=_TRENDS, help="what the data estimate of the mean (default constant)")


def _table(parser: argparse.ArgumentParser, required: bool) -> Any:
    about = "A result such as <0.5, ND<5 or >1000 is used as a detection limit. It needs no flag."
    add = parser.add_argument_group("observations", about).add_argument
    about = "a table of x, y (or lon, lat) and values (text or .xlsx), or a GIS layer of points"
    add("--observations", type=Path, metavar="FILE", required=required, help=about)
    add("--value", metavar="COLUMN", help="the column of values")
    about = "columns on which the mean depends linearly, with factors that the data estimate"
    add("--covariates", "--covariate", nargs="+", action="extend", metavar="COLUMN", help=about)
    add("--coordinates", nargs="+", metavar="COLUMN", help="the points' columns: names or numbers")
    about = "depths, which point down: the last coordinate is minus this column"
    add("--depth", metavar="COLUMN", help=about)
    _where(add, "--where", "use only the rows with this value, such as analyte=zinc")
    add("--observations-in", choices=["lonlat", "mesh"], help="what the points are, if in doubt")
    add("--observations-crs", metavar="CRS", help="the points' system, such as EPSG:25832")
    add("--observations-layer", metavar="NAME", help="the layer or sheet, if there are several")
    about = "leave out rows that have this code for no value, such as -9999; may be repeated"
    add("--missing", action="append", metavar="CODE", help=about)
    _switch(add, "--drop-incomplete", "leave out rows with a blank or NA")
    _switch(add, "--drop-outside", "leave out points that are not on the mesh")
    _switch(add, "--keep-outside", "use them; needs --model, or --law matern --walls open")
    _switch(add, "--log", "the field is the natural logarithm of the values, and of their limits")
    return add


def _input(parser: argparse.ArgumentParser) -> None:
    about = (
        "a mesh (.msh .xdmf .vtu .pvtu .vtk .e .exo .ex2 .mesh .inp .stl .obj .ply) or an outline "
        "(.geojson .shp .gpkg .kml .kmz .csv .txt .xlsx). Without one, the mesh is a box round the "
        "observations, and the law has no walls"
    )
    parser.add_argument("input", nargs="?", type=Path, metavar="INPUT", help=about)
    _reading(parser)


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading and meshing").add_argument
    add("--cell-size", type=float, metavar="LENGTH", help="outline, box: default for 10,000 nodes")
    _switch(add, "--simplify", "outline: coarsen the boundary to the cell size")
    about = "outline, box: what degrees become (default km); with a saved fit, the unit of both"
    add("--unit", choices=UNITS, help=about)
    about = "outline: a table's two columns, by name or number"
    add("--outline-coordinates", nargs=2, metavar="COLUMN", help=about)
    _where(add, "--outline-where", "outline: use only the rows or features with this value")
    _switch(add, "--lonlat", "outline: its coordinates are degrees")
    _switch(add, "--planar", "outline: its coordinates are not degrees", False, "lonlat")
    add("--layer", metavar="NAME", help="outline: the layer or sheet, if there are several")
    add("--crs", help="outline: its reference system, such as EPSG:25832, in place of the file's")
    _switch(add, "--reproject", "outline, box: leave a projected system for true lengths")
    add("--tags", metavar="ARRAY", help="mesh: the cell array that holds the tags")
    _switch(add, "--merge-nodes", "mesh: join nodes that lie at one place")
    _switch(add, "--no-merge-nodes", "mesh: keep them apart", False, "merge_nodes")
    add("--decimal", choices=[".", ","], metavar="MARK", help="tables: the decimal mark, . or ,")
    add("--encoding", help="tables: the code page, such as cp1252")
