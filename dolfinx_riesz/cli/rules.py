"""Refuse flags that would have no effect: an ignored one means a field with the wrong law."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from dolfinx_riesz._runtime import checks
from dolfinx_riesz.cli.covariances import MODELS, flags_of, required_flags
from dolfinx_riesz.cli.errors import UsageError
from dolfinx_riesz.cli.nesting import scales_of
from dolfinx_riesz.io.meshes.read import READERS
from dolfinx_riesz.io.outlines.read import OUTLINE_SUFFIXES, TABLE_SUFFIXES
from dolfinx_riesz.io.tables.read import LAYERED_SUFFIXES

_OPERATOR = "dirichlet robin neumann method petsc_option"
_CIM = "tol nodes quadrature solver shift_groups"
_LAYERED = f"to a file with layers or sheets ({' '.join(LAYERED_SUFFIXES)})"
_SPELLINGS = {
    "lonlat": "--planar",
    "unknown_mean": "--known-mean",
    "missed_variance": "--no-missed-variance",
    "merge_nodes": "--no-merge-nodes",
}


def is_outline(path: Path) -> bool:
    """Whether the input is an outline rather than a mesh."""
    if path.suffix.lower() not in (*OUTLINE_SUFFIXES, *READERS):
        raise UsageError(
            f"{path} is in no known format. Give a mesh ({' '.join(READERS)}) or an outline "
            f"({' '.join(OUTLINE_SUFFIXES)})."
        )
    return path.suffix.lower() in OUTLINE_SUFFIXES


def flag_for(name: str, value: object) -> str:
    """The flag that gives an option this value."""
    return _SPELLINGS[name] if value is False else f"--{name.replace('_', '-')}"


def with_defaults(options: Namespace) -> Namespace:
    """The defaults of what neither a flag nor a saved fit gave.

    Without an outline, or with points outside it, a Matérn law is taken as the field of free space.
    """
    flags = vars(options) | {"mean": options.mean or 0.0}
    boxed, modelled = options.input is None, _given(options, "model nested")
    if boxed and options.observations is None:
        raise UsageError("Give INPUT, a mesh or an outline. Only --observations can stand for it.")
    law = options.law or ("free-space" if boxed or modelled else "riesz")
    if boxed or options.keep_outside:
        # A saved fit that names no walls had the default ones.
        unstated = boxed and not options.parameters and options.walls is None
        open_walls = options.walls == "open" or unstated
        if law == "matern" and open_walls and not _given(options, "dirichlet robin neumann"):
            if modelled:
                raise UsageError("--model applies only with --law free-space.")
            law, flags["walls"], flags["model"] = "free-space", None, "matern"
        if law != "free-space":
            subject = "Without INPUT, the command" if boxed else "--keep-outside"
            other = "fit again with" if options.parameters else "use"
            raise UsageError(
                f"{subject} needs a law that has no walls, and this {law} law depends on the "
                f"outline. {'Give the outline or mesh' if boxed else 'Drop that flag'}, or {other} "
                "--model or --law matern --walls open."
            )
    if boxed:
        flags["model"] = flags["model"] or (None if modelled else "matern")
    # A sample on the user's own mesh keeps its released law.
    counted = options.command == "predict" or (boxed and options.command == "sample")
    if counted and options.missed_variance is None:
        flags["missed_variance"] = True
    return Namespace(**flags | {"law": law})


def check_flags(options: Namespace) -> None:
    """Raise UsageError for flags of `sample` that are missing, out of place or in conflict."""
    _check_law(options)
    if options.count > 1 and not _given(options, "output"):
        raise UsageError("--plot shows only the first sample. Give --output to keep them all.")
    checks.integer("--start", options.start)
    checks.integer("--count", options.count, at_least=1, at_most=2**64 - options.start)


def check_predict_flags(options: Namespace) -> None:
    """Raise UsageError for flags of `predict` that are missing, out of place or in conflict."""
    is_table = options.output is not None and options.output.suffix.lower() == ".csv"
    if options.sites and options.plot:
        raise UsageError("--plot draws the mesh, so it applies only without --sites.")
    if options.sites and not is_table:
        raise UsageError("--sites needs --output with a name that ends in .csv.")
    if is_table and not options.sites:
        raise UsageError(
            "A .csv output needs --sites. For the mesh, write .xdmf, .bp, .vtu or .npz."
        )
    _check_law(options)


def check_fit_flags(options: Namespace) -> None:
    """Raise UsageError if the flags of `fit` do not go together."""
    if options.sigma is not None and options.law == "riesz":
        raise UsageError(
            "--sigma applies only with --law matern or --model. A riesz law has --scale."
        )
    if options.mean and options.trend != "none":
        raise UsageError("--mean applies only with --trend none, as the trend estimates it.")
    for scale in scales_of(options):
        if options.fit_anisotropy and (given := _given(scale, "anisotropy diffusion")):
            raise UsageError(f"--fit-anisotropy applies only without --{given[0]}.")
        if options.law == "free-space":
            _check_free_space(scale)
        _check_places(scale)


def _check_law(options: Namespace) -> None:
    """For the commands that take a law as it is given, and may write a result and a picture."""
    for number, scale in enumerate(scales_of(options), 1):
        if options.law == "free-space":
            _check_free_space(scale)
            subject, needed = f"{scale.model} model", required_flags(scale.model)
            subject += f" of scale {number}" * bool(options.nested)
        else:
            subject = f"{options.law} law"
            needed = ["nu", "range"] if options.law == "matern" else ["hurst"]
        _check_places(scale)
        if missing := [f"--{name}" for name in needed if not _given(scale, name)]:
            estimate = options.observations and not options.parameters
            hint = " Or estimate the law with `fit`, and give --parameters." if estimate else ""
            raise UsageError(f"The {subject} needs {' and '.join(missing)}.{hint}")
    if options.method == "spectral" and not _given(options, "modes"):
        raise UsageError("--method spectral needs --modes, a number or all.")
    if not _given(options, "output plot"):
        raise UsageError("Nothing would be saved. Give --output, --plot or both.")


def _given(options: Namespace, names: str) -> list[str]:
    return [name for name in names.split() if getattr(options, name) is not None]


def _has_layers(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in LAYERED_SUFFIXES


def _check_free_space(options: Namespace) -> None:
    """Raise UsageError unless there is a model, and no flag of another model or law."""
    if options.model is None:
        raise UsageError(f"The free-space law needs --model, one of {', '.join(MODELS)}.")
    own = flags_of(options.model)
    others = [flag for name in MODELS for flag in flags_of(name) if flag not in own]
    for names, cause, remedy in (
        (
            " ".join(others),
            f"is no parameter of the {options.model} model",
            f"That takes {', '.join(f'--{flag}' for flag in own)}",
        ),
        (
            "dirichlet robin neumann walls",
            "needs walls, and the free-space law has none",
            "Drop it, or use --law matern",
        ),
        (
            f"method petsc_option modes {_CIM}",
            "sets up a solver, and the free-space law has none",
            "Drop it",
        ),
        ("pointwise", "is needless, as the free-space law is right at every node", "Drop it"),
        ("scale", "is no parameter of the free-space law", "Give --sigma"),
    ):
        if found := _given(options, names):
            raise UsageError(f"--{found[0].replace('_', '-')} {cause}. {remedy}.")
    # By default the field would be pinned wherever the mesh's coordinates happen to be zero.
    observed = options.model == "brownian" and options.observations
    if observed and not _given(options, "origin unknown_mean trend"):
        raise UsageError(
            "A brownian field equals --mean at its origin, which would act like one more "
            "observation. Give --unknown-mean to avoid that, or --origin to choose the point."
        )


def _check_places(options: Namespace) -> None:
    law, boxed = options.law, options.input is None
    free = law == "free-space"
    pinned = any(scale.model == "brownian" for scale in scales_of(options))
    grained = options.fit_anisotropy or _given(options, "anisotropy diffusion")
    spectral, observed = options.method == "spectral", options.observations is not None

    rules = (
        ("model length power longest shortest", free, "with --law free-space"),
        ("nu range", law == "matern" or free, "with --law matern, or --model matern"),
        ("walls", law == "matern", "with --law matern"),
        ("hurst", law != "matern", "with --law riesz or kernel, or --model power-law or brownian"),
        ("scale", law != "matern", "with --law riesz or kernel"),
        (
            "origin",
            law == "riesz" or pinned or (free and grained),
            "with --law riesz, or --model brownian or any with a grain",
        ),
        ("anisotropy diffusion", law != "kernel", "with --law riesz, matern or free-space"),
        ("metric", law == "kernel", "with --law kernel"),
        (f"{_OPERATOR} {_CIM} modes", law != "kernel", "with --law riesz or matern"),
        (_CIM, not spectral, "with --method cim"),
        ("modes", spectral, "with --method spectral"),
        ("angle", options.anisotropy, "with --anisotropy"),
        ("diffusion", not options.anisotropy, "without --anisotropy"),
        ("unknown_mean", options.trend is None, "without --trend"),
        ("pointwise", options.sigma is not None, "with --sigma"),
        (
            "variance_samples",
            options.walls == "reflecting" or options.pointwise,
            "with --walls reflecting or --pointwise",
        ),
        ("scale", options.sigma is None, "without --sigma, which sets the scale"),
        ("tol", options.nodes is None, "without --nodes, which sets the accuracy"),
        (
            "neumann",
            not _given(options, "dirichlet robin"),
            "alone: what the others leave is Neumann",
        ),
        ("neumann", options.walls is None, "without --walls"),
        ("dirichlet robin", options.walls != "open", "without --walls open"),
        ("value coordinates depth where observations_in noise", observed, "with --observations"),
        ("log unknown_mean trend", observed, "with --observations"),
        ("observations_layer observations_crs", observed, "with --observations"),
        ("missing drop_incomplete drop_outside", observed, "with --observations"),
        ("covariates missed_variance keep_outside", observed, "with --observations"),
        ("keep_outside", not options.drop_outside, "without --drop-outside"),
        ("keep_outside drop_outside", not boxed, "with INPUT. Without it, every point is used"),
        ("sites_coordinates sites_in sites_crs sites_layer", options.sites, "with --sites"),
        ("sites_depth sites_where", options.sites, "with --sites"),
        ("sites_crs", options.sites_in is None, "without --sites-in"),
        ("sites_layer", _has_layers(options.sites), _LAYERED),
        ("observations_crs", options.observations_in is None, "without --observations-in"),
        ("observations_layer", _has_layers(options.observations), _LAYERED),
    )
    _require(options, rules)
    check_input_flags(options, options.input, observed)
    checks.integer("--seed", options.seed)


def check_input_flags(options: Namespace, path: Path | None, observed: bool = False) -> None:
    """Raise UsageError for a flag of reading and meshing that does not suit the input `path`."""
    boxed, outline = path is None, path is not None and is_outline(path)
    table = path is not None and path.suffix.lower() in TABLE_SUFFIXES
    named = _given(options, "outline_coordinates outline_where")
    rules = (
        (
            "lonlat crs",
            not boxed,
            "to an outline. The observations have --observations-in and --observations-crs",
        ),
        ("crs", options.lonlat is None, "without --lonlat or --planar"),
        ("layer", _has_layers(path), _LAYERED),
        ("decimal", observed or table, "to tables"),
        (
            "encoding",
            observed or named,
            "with --observations, --outline-coordinates or --outline-where",
        ),
        ("cell_size reproject", outline or boxed, "to an outline"),
        ("unit", outline or boxed or getattr(options, "parameters", None), "to an outline"),
        ("simplify lonlat crs outline_where", outline, "to an outline"),
        ("outline_coordinates", table, "to an outline that is a table"),
        ("tags merge_nodes", not (outline or boxed), "to a mesh"),
    )
    _require(options, rules)


def _require(options: Namespace, rules: Iterable[tuple[str, object, str]]) -> None:
    """Each rule has the names of some flags, whether they apply, and where they would."""
    for names, applies, where in rules:
        if not applies and (found := _given(options, names)):
            raise UsageError(
                f"{flag_for(found[0], getattr(options, found[0]))} applies only {where}."
            )
