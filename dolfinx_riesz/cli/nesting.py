"""Nested scales: `--model` is given several times, and each is followed by its own flags."""

from argparse import Action, ArgumentParser, Namespace
from typing import Any

from dolfinx_riesz.cli.errors import UsageError

PARAMETERS = "nu", "range", "hurst", "length", "power", "longest", "shortest", "sigma"
GRAIN = "anisotropy", "angle", "diffusion"
_IN_ORDER = "flags_in_order"


class KeepOrder(Action):
    """Store a flag as usual, and note its place among the others of its kind."""

    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, values: Any, option_string: Any = None
    ) -> None:
        """What argparse calls for each use of the flag."""
        setattr(namespace, self.dest, values)
        vars(namespace).setdefault(_IN_ORDER, []).append((self.dest, values))


def group_by_model(options: Namespace) -> Namespace:
    """With several `--model`, move the flags of each into a dictionary in the list `nested`."""
    flags = dict(vars(options))
    given = flags.pop(_IN_ORDER, [])
    groups: list[dict[str, Any]] = [{}]
    if sum(name == "model" for name, _ in given) < 2:
        return Namespace(**flags, nested=None)
    for name, value in given:
        if name == "model":
            groups.append({})
        if name in groups[-1]:
            raise UsageError(f"--{name} is given twice in a row. Put each after its own --model.")
        groups[-1][name] = value
    shared, *nested = groups
    for name in PARAMETERS:
        if name in shared:
            raise UsageError(f"--{name} could be any scale's. Put it after its own --model.")
    grained = [any(name in group for name in GRAIN) for group in nested]
    if any(grained) and (shared or not all(grained)):
        raise UsageError(
            "Give one anisotropy for all scales before the first --model, or one after each "
            "--model. A scale that has none takes --anisotropy 1 1."
        )
    cleared = dict.fromkeys(("model", *PARAMETERS, *GRAIN))
    return Namespace(**flags | cleared | shared, nested=nested)


def scales_of(options: Namespace) -> list[Namespace]:
    """The options as each scale sees them. Any other law is its own one scale."""
    if options.nested is None:
        return [options]
    return [Namespace(**vars(options) | group) for group in options.nested]
