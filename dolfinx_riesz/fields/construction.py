"""The steps that built a field, so that `replace` repeats only those that a change touches."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dolfinx_riesz._runtime.collective import collective, recorded_warnings, require_same, warn
from dolfinx_riesz.fields.description import Call, Description
from dolfinx_riesz.fields.output import Output


class _Made(NamedTuple):
    value: Any
    warnings: list[str]


class Construction:
    """One building of a law's field: its checked arguments, and what was made of them.

    A step's value must not follow later changes to the user's objects, and nothing may alter it,
    as other fields may come to share it. Collective throughout.

    Args:
        law: The name of the field's class.
        output: That of the field's space.
        arguments: All the law's arguments but the space, in the order in which they are printed.
    """

    def __init__(self, law: str, output: Output, arguments: Mapping[str, Any]) -> None:
        self.output, self._law, self._given = output, law, dict(arguments)
        self._call = Call.of(law, output.V)
        self._outcomes: dict[str, _Made] = {}
        self._earlier: dict[str, _Made] = {}
        self._changed: set[str] = set()

    def again(self, changes: Mapping[str, Any]) -> Construction:
        """The start of another building, in which only these arguments are new."""
        comm, names = self.output.V.mesh.comm, list(self._call.texts)
        require_same(comm, **{"The list of keywords for replace": sorted(changes)})
        with collective(comm):
            if "V" in changes:
                raise TypeError(
                    f"replace keeps the space V. Build a new {self._law} in the other space, or "
                    "read this field there with field.on(W)."
                )
            for name in (name for name in changes if name not in names):
                hint = " Pass a new model to change its parameters." * ("model" in names)
                raise TypeError(
                    f"{self._law} has no argument {name!r} to replace. "
                    f"It has {', '.join(names)}.{hint}"
                )
        other = Construction(self._law, self.output, changes)
        other._call, other._earlier = self._call, self._outcomes
        return other

    def argument[T](self, name: str, check: Callable[[Any], T]) -> T:
        """What `check` makes of an argument, or made of it when it was last given."""
        return self._outcome(name, name in self._given, lambda: check(self._given[name]))

    def step[T](self, name: str, needs: tuple[str, ...], make: Callable[[], T]) -> T:
        """What `make` gives, or gave before if the arguments and steps that it needs are kept."""
        return self._outcome(name, name not in self._earlier or self.changed(*needs), make)

    def fact[T](self, name: str, value: T) -> T:
        """A step that counts as changed only if its value differs."""
        return self._outcome(name, self.earlier(name) != value, lambda: value)

    def changed(self, *names: str) -> bool:
        """Whether any of these arguments and steps has been done anew. Not collective."""
        return not self._changed.isdisjoint(names)

    def earlier(self, name: str) -> Any:
        """A step's value in the field that is being replaced, or None. Not collective."""
        return self._earlier[name].value if name in self._earlier else None

    def finish(self, *checked: str) -> Description:
        """Let go of the earlier field, and describe this one, with some arguments as checked."""
        shown = {n: self._outcomes[n].value if n in checked else x for n, x in self._given.items()}
        self._call, self._given, self._earlier = self._call.with_arguments(shown), {}, {}
        return self._call.description()

    def _outcome[T](self, name: str, anew: bool, make: Callable[[], T]) -> T:
        if anew:
            with recorded_warnings() as warnings:
                self._outcomes[name] = _Made(make(), warnings)
            self._changed.add(name)
        else:
            self._outcomes[name] = self._earlier[name]
            for text in self._outcomes[name].warnings:
                warn(self.output.V.mesh.comm, text)
        value: T = self._outcomes[name].value
        return value
