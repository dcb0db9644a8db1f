"""How a field was made, for printing and for its read-only attributes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_riesz.discretization.moments import has_moments

_LONGEST = 60  # characters of an expression


class Description(NamedTuple):
    """The text reads like the calls that made the field. Nothing here communicates."""

    text: str
    parameters: Mapping[str, Any]

    def then(self, call: str, **changed: Any) -> Description:
        """The description after one more method call."""
        kept = {name: _frozen(value) for name, value in changed.items()}
        return Description(f"{self.text}.{call}", {**self.parameters, **kept})


class Call(NamedTuple):
    """A call of a law, with the text that each argument had when it was given."""

    law: str
    space: str
    texts: Mapping[str, str | None]
    parameters: Mapping[str, Any]

    @classmethod
    def of(cls, law: str, V: fem.FunctionSpace) -> Call:
        """One that has no further arguments yet."""
        return cls(law, show(V), {}, {})

    def with_arguments(self, given: Mapping[str, Any]) -> Call:
        """With more arguments, or others. `mean` is only printed, as `Field.mean` is a Function."""
        texts = {key: None if value is None else show(value) for key, value in given.items()}
        kept = {key: _frozen(value) for key, value in given.items() if key != "mean"}
        return Call(self.law, self.space, {**self.texts, **texts}, {**self.parameters, **kept})

    def description(self) -> Description:
        """That of the field which the call makes."""
        listed = (f"{key}={text}" for key, text in self.texts.items() if text is not None)
        return Description(f"{self.law}({', '.join([self.space, *listed])})", self.parameters)


def describe(name: str, V: fem.FunctionSpace, **parameters: Any) -> Description:
    """The description of a field that has no `Construction`."""
    return Call.of(name, V).with_arguments(parameters).description()


def show(value: Any) -> str:
    """A short text for an argument, which is the same on all ranks."""
    if isinstance(value, fem.FunctionSpace):
        element, nodes = value.ufl_element(), value.dofmap.index_map.size_global
        kind = "DG" if element.discontinuous else "P"
        if has_moments(value):
            return f"<{element.element_family.name}{element.degree}, {nodes:,} unknowns>"
        kind = "quadrature" if element.is_quadrature else f"{kind}{element.degree}"
        return (
            f"<{kind}, {nodes:,} points{f', shape {value.value_shape}' * bool(value.value_shape)}>"
        )
    if isinstance(value, fem.Function):
        return f"<Function {value.name}>"
    if isinstance(value, fem.Constant):
        return show(value.value.real)
    if isinstance(value, ufl.core.expr.Expr):
        return f"<{text}>" if len(text := str(value)) <= _LONGEST else "<UFL expression>"
    if isinstance(value, np.ndarray | np.generic):
        return show(value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, float):
        return f"{value:.10g}"
    if is_dataclass(value):
        return f"{type(value).__name__}({', '.join(_settings(value))})"
    if isinstance(value, fem.DirichletBC) or callable(value):
        return f"<{getattr(value, '__name__', type(value).__name__).strip('<>')}>"
    return repr(value)


def _settings(item: Any) -> list[str]:
    """Those that differ from their defaults. Local indices differ between ranks."""
    texts = []
    for setting in fields(item):
        value = getattr(item, setting.name)
        if setting.name in ("facets", "cells"):
            texts += [f"{setting.name}=..."] * (value is not None)
        elif show(value) != show(setting.default):
            texts.append(f"{setting.name}={show(value)}")
    return texts


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
