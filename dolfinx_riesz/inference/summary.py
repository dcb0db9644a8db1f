"""Standard errors, what a user must know about a fit, and the text that it prints."""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.fields.description import show
from dolfinx_riesz.geometry.cells import diameter
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.family import Family
from dolfinx_riesz.inference.stages import Outcome

_NUDGE = 1e-5
_AT_A_BOUND = 0.01
_VAGUE = 3.0  # the error over the value, of a parameter that the data do not settle
_UNIFORM = 12.0  # the information in knowing that a share lies between 0 and 1
# The mesh may miss this much of the variance that the other observations leave, or of sigma².
_MISSABLE = 1 / 3
_DOUBT = 0.15  # about the relative error of the variance that the mesh is taken to miss
_NEAR_WALLS = 0.3  # diameters of range

_UNCONVERGED = (
    "The search did not converge, so these are not the likeliest parameters. Fix some of them, or "
    "give some noise."
)
_ROBIN = 'At this range Robin walls shape the law. For that of free space, pass walls="open".'
_SMOOTHED = (
    "The data show {:.0%} of the variance that this law has within a cell, as averages or "
    "simulations on this mesh do. The parameters hold for larger scales only."
)
_BEYOND = {
    ("smoothness", 0): "The data look like noise, or like a field with no point values.",
    ("smoothness", 1): "The data are smoother than they can tell. Fix it at a value that suits.",
    ("reach", 0): "The observations are too far apart to show any correlation.",
    ("reach", 1): "The data show no sill. Try RieszField, or a richer trend.",
    ("amplitude", 0): "The noise and the trend explain the data.",
    ("amplitude", 1): "Check the units of the given parameters.",
    ("diffusion", 0): "The data hardly vary in one direction. Try a trend across it.",
    ("diffusion", 1): "The data hardly vary in one direction. Try a trend across it.",
}


class Findings(NamedTuple):
    """Equal on all ranks."""

    estimates: dict[str, Any]
    errors: dict[str, Any]
    axes: list[tuple[str, float, float]]  #: The grain in plain words: names, values and errors.
    notes: list[str]
    missed: float  #: The median deviation that the mesh misses at the points.
    remarks: list[str]


def findings(family: Family, data: Data, outcome: Outcome) -> Findings:
    """Errors come from the information, by the delta method. Collective."""
    likelihood, coordinates, (u, score, converged, doubt), _, _ = outcome
    free = coordinates.lower < coordinates.upper
    shares = _UNIFORM * np.array([not name for name in coordinates.names])[free]
    root = on_root(family.comm, lambda: _inverse_root(score.information + np.diag(shares)))
    root = root * math.sqrt(1 + data.seen.shape[1] / likelihood.probes)

    def quantities(v: np.ndarray) -> dict[str, Any]:
        found = coordinates.estimates(v)
        return found | (_axes(found["diffusion"]) if "diffusion" in found else {})

    values, nudged = quantities(u), [quantities(u + _NUDGE * e) for e in np.eye(len(u))[free]]
    errors = {}
    for name, value in values.items():
        slopes = np.array([(other[name] - value) / _NUDGE for other in nudged])
        steps = np.c_[root, np.broadcast_to(doubt, len(root))]
        errors[name] = np.linalg.norm(np.tensordot(steps, slopes, (0, 0)), axis=0)
    missed = u[-1] * coordinates.missed(u)
    if "noise" in values:  # Near 0, the root of the variance's error tells how large it could be.
        unsure = _DOUBT * missed.mean() * (family.walls != "open")
        spread = math.sqrt(math.hypot(errors["noise"], unsure))
        values["noise"] = math.sqrt(max(values["noise"], 0))
        errors["noise"] = spread**2 / max(2 * values["noise"], spread)
    values, errors = (
        {k: x if np.ndim(x) else float(x) for k, x in d.items()} for d in (values, errors)
    )
    axes = [
        (name, values.pop(name), errors.pop(name))
        for name in list(values)
        if name not in coordinates.names
    ]

    notes = [] if converged else [_UNCONVERGED]
    notes += _bounds(family, outcome, values)
    notes += [
        f"The data say next to nothing about {name}. Fix it, or give more observations."
        for name in (family.smoothness, family.reach)
        if name in values
        and errors[name] > _VAGUE * values[name]
        and not any(note.startswith(f"{name} is at") for note in notes)
    ]
    notes += _coarseness(family, data, missed, score.sums.diagonal, values)
    reach = (family.fixed | values).get("correlation_range")
    near = (
        family.walls == "robin"
        and isinstance(reach, int | float)
        and reach > _NEAR_WALLS * diameter(family.V.mesh)
    )
    remarks = [_ROBIN] * near + [_SMOOTHED.format(u[-1])] * bool(u[-1] < 0.5)
    return Findings(values, errors, axes, notes, float(np.sqrt(np.median(missed))), remarks)


def _inverse_root(information: np.ndarray) -> np.ndarray:
    """R with R Rᵀ the inverse. A direction without information gets a vast error."""
    scale = np.sqrt(np.abs(information.diagonal()) + 1e-100)
    values, axes = np.linalg.eigh(information / scale / scale[:, None])
    return axes / np.sqrt(np.maximum(values, 1e-14)) / scale[:, None]


def _axes(D: np.ndarray) -> dict[str, float]:
    values, axes = np.linalg.eigh(D)
    lengths = np.sqrt(values / values[0])
    found = {"longest / shortest": lengths[-1]} | (
        {"middle / shortest": lengths[1]} if len(D) > 2 else {}
    )
    x, y, *z = axes[:, -1] * math.copysign(1, axes[0, -1] + 1e-3 * axes[1, -1])
    found["angle from x, degrees"] = math.degrees(math.atan2(y, x))
    if z:
        found["rise, degrees"] = math.degrees(math.atan2(z[0], math.hypot(x, y)))
    return found


def _bounds(family: Family, outcome: Outcome, values: dict[str, Any]) -> list[str]:
    coordinates, notes = outcome.coordinates, []
    kinds = {family.smoothness: "smoothness", family.reach: "reach", family.amplitude: "amplitude"}
    for name, u, *ends in zip(
        coordinates.names, outcome.optimum.u, coordinates.lower, coordinates.upper, strict=True
    ):
        if name == "noise" and values[name] == 0:
            notes.append("noise is at its lower bound, 0. The data ask for none; noise=0 says so.")
        elif name not in ("", "noise") and min(abs(u - end) for end in ends) < _AT_A_BOUND:
            end = int(u > np.mean(ends))
            value = f", {values[name]:.3g}" if name != "diffusion" else ""
            notes.append(
                f"{name} is at its {('lower', 'upper')[end]} bound{value}, so the standard errors "
                f"do not hold. {_BEYOND[kinds.get(name, name), end]}"
            )
    return list(dict.fromkeys(notes))


def _coarseness(
    family: Family, data: Data, missed: np.ndarray, precisions: np.ndarray, values: dict[str, Any]
) -> list[str]:
    shares = {"that the other observations leave": (missed[:, None] * precisions)[data.seen]}
    if family.matern:
        shares["of the field"] = missed / (values.get("sigma", 1.0) * data.scale) ** 2
    what, share = max(((k, np.median(x)) for k, x in shares.items()), key=lambda pair: pair[1])
    if share <= _MISSABLE:
        return []
    amount = f"{share:.0%} of" if share < 1 else "more than"
    affected = (
        "The posterior" if family.walls == "open" else "The noise is uncertain, and the posterior"
    )
    return [
        f"The mesh is too coarse for these data: at a typical point it misses {amount} the "
        f"variance {what}. {affected} is too smooth and too sure. Refine the mesh, or put nodes "
        "at the points."
    ]


def summary(
    family: Family,
    data: Data,
    outcome: Outcome,
    found: Findings,
    trend: tuple[np.ndarray, np.ndarray],
) -> str:
    """A table. Not collective."""
    walls = f" with {family.walls} walls" if family.walls else ""
    count, replicates = data.seen.sum(), data.seen.shape[1]
    values = f"{count:,} values" + f" in {replicates} replicates" * (replicates > 1)
    rows = [("", "estimate", "standard error")]
    for name in filter(None, (family.smoothness, family.reach, family.amplitude, "noise")):
        if name in found.estimates:
            rows.append((name, f"{found.estimates[name]:.5g}", f"{found.errors[name]:.3g}"))
        elif name == "noise" and data.noise is not None:
            ends = dict.fromkeys(f"{f(data.noise):.5g}" for f in (min, max))
            rows.append((name, " to ".join(ends), "given"))
        else:
            rows.append((name, show(family.fixed[name]), "given"))
    rows += [(name, f"{value:.5g}", f"{error:.3g}") for name, value, error in found.axes]
    for k, (factor, error) in enumerate(zip(*trend, strict=True)):
        rows.append(
            (f"trend[{k}]", f"{factor:.5g}", "level floats" if np.isnan(error) else f"{error:.3g}")
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    error = f" ± {outcome.error:.2g}" if outcome.error else ""
    return "\n".join(
        [
            f"{family.law.__name__}{walls}, fitted to {values}",
            *(f"  {a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}" for a, b, c in rows),
            f"Log-likelihood {outcome.optimum.score.value:.3f}{error} ({outcome.method})",
            f"At a typical point the mesh misses a deviation of {found.missed:.2g}.",
            *found.remarks,
            *(f"Warning: {note}" for note in found.notes),
        ]
    )
