"""Fields from independent fields: their weighted sum, or one for each region."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from dolfinx_riesz._runtime.collective import collective, require_same, warn
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.discretization.coefficients import is_sequence
from dolfinx_riesz.discretization.profiles import Profile
from dolfinx_riesz.discretization.regions import Regions
from dolfinx_riesz.discretization.sites import Sites, is_submesh, require_same_ranks
from dolfinx_riesz.discretization.sparse_sum import WeightedMap, weighted_sum
from dolfinx_riesz.fields.description import Description, show
from dolfinx_riesz.fields.facet_parts import require_facets_seen, unseen_facets
from dolfinx_riesz.fields.field import Field, sampler_of
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import LawTerm, RandomFunction, Reading
from dolfinx_riesz.maps.base import RandomMap, VarianceEstimate
from dolfinx_riesz.maps.composed import Independent


@guarded
def combine(fields: Sequence[Field], weights: Any = None) -> Field:
    """The field Σ weights[j] · fields[j], whose parts are independent even if one is given twice.

    Means are weighted and summed like the rest. With weights a_j of k components and parts of
    variance v_j, the components have the covariance matrix Σ v_j a_j a_jᵀ.

    Collective; numbers must agree on all ranks. The parts stay usable, and may be destroyed.

    Args:
        fields: Any fields. The result lives in the first one's space, which the others must cover.
        weights: One for each field, by default 1: a number, or k numbers for a result with k
            components. A weight may also be a Function, a UFL expression or a callable of x.
    """
    if not is_sequence(fields) or not len(fields) or not all(isinstance(f, Field) for f in fields):
        raise TypeError("fields must be a list of fields, such as [coarse, fine].")
    views = [sampler_of(field).view for field in fields]
    output, comm = views[0].output, views[0].map.comm
    with collective(comm):
        weights = [1.0] * len(fields) if weights is None else weights
        if not is_sequence(weights) or len(weights) != len(fields):
            raise ValueError(f"weights must list {len(fields)} entries, one for each field.")
        shapes = [view.output.V.value_shape for view in views] + [_shape(w) for w in weights]
        if len(blocked := set(shapes) - {()}) > 1:
            raise ValueError(
                f"The fields and weights mix the value shapes {sorted(blocked)}. Each must be a "
                "scalar or have the shape of the result."
            )
        counts = {view.output.count for view in views if view.output.V.value_shape}
        if len(counts) > 1:
            raise ValueError("Some fields are symmetric tensors and some are not. Use one kind.")
    require_same(comm, shapes=shapes)
    if (shape := max(shapes)) != output.V.value_shape:
        symmetry = any(count < math.prod(shape) for count in counts) or None
        element = basix.ufl.blocked_element(output.space.ufl_element(), shape, symmetry)
        output = Output(fem.functionspace(output.V.mesh, element))
    summands = []
    for j, (view, weight) in enumerate(zip(views, weights, strict=True)):
        require_same_ranks(output.V.mesh, view.output.V.mesh, f"fields[{j}]")
        sampler_of(fields[j]).geometry.require_unmoved("combine")
        profile = Profile(output.space, f"weights[{j}]", weight, output.pointwise.V)
        summands.append(_Summand(view.function, profile.at, f"fields[{j}]"))
    listed = {"fields": tuple(fields), "weights": tuple(weights)}
    text = f"combine({show(fields)}, weights={show(weights)})"
    return Field(_Sum(summands, output), output, Description(text, listed))


@guarded
def piecewise(W: fem.FunctionSpace, cell_tags: MeshTags, fields: Mapping[int, Any]) -> Field:
    """The field that equals `fields[tag]` in the cells with each tag.

    The parts are independent, even if one is given twice. Collective; tags and numbers must agree
    on all ranks. The parts stay usable, and may be destroyed.

    Args:
        W: A DG or quadrature space, in which the interfaces are sharp. In a continuous space a
            node on an interface takes the part of one side.
        cell_tags: A tag for every cell of W's mesh.
        fields: For each tag, a field whose mesh covers those cells, or a value without any
            randomness: a number, a Function, a UFL expression or a callable of x.
    """
    output = Output(W)
    with collective(W.mesh.comm):
        if not isinstance(fields, Mapping) or not any(
            isinstance(f, Field) for f in fields.values()
        ):
            raise TypeError(
                "fields must be a dictionary {tag: field or number} that holds a field."
            )
    regions = Regions(W.mesh, cell_tags, list(fields))
    parts = {tag: fields[tag] for tag in regions.tags}
    require_same(W.mesh.comm, fields=[isinstance(part, Field) for part in parts.values()])
    summands = []
    value: RandomFunction | Profile
    for tag, part in parts.items():
        name = f"fields[{tag}]"
        if isinstance(part, Field):
            require_same_ranks(W.mesh, part.function_space.mesh, name)
            view = sampler_of(part).view
            sampler_of(part).geometry.require_unmoved("piecewise")
            if (view.output.V.value_shape, view.output.count) != (W.value_shape, output.count):
                raise ValueError(
                    f"{name} has the value shape {view.output.V.value_shape} with "
                    f"{view.output.count} values at a point, but W has {W.value_shape} with "
                    f"{output.count}. Give W and every field one shape."
                )
            value = view.function
        else:
            value = Profile(output.space, name, part, W)
        summands.append(_Summand(value, regions.indicator(tag), name, must_cover=True))
    text = ", ".join(f"{tag}: {show(part)}" for tag, part in parts.items())
    description = Description(
        f"piecewise({show(W)}, {{{text}}})", {"fields": MappingProxyType(parts)}
    )
    return Field(_Sum(summands, output), output, description)


class _Summand(NamedTuple):
    """One part of a sum."""

    value: RandomFunction | Profile
    weight: Callable[[Sites], np.ndarray]  #: Gives (1 or components, 1 or sites). Collective.
    name: str
    must_cover: bool = False  #: Whether even a submesh must cover all sites of nonzero weight.


class _Sum(RandomFunction):
    """Σ weight · value, with the components of `output`, whose points the summands must cover."""

    def __init__(self, summands: Sequence[_Summand], output: Output) -> None:
        self._fixed = [(t.value, t) for t in summands if isinstance(t.value, Profile)]
        random = [(t.value, t) for t in summands if isinstance(t.value, RandomFunction)]
        joint = {function: function.joint() for function in dict.fromkeys(f for f, _ in random)}
        self._random = [(joint[function], summand) for function, summand in random]
        parts, self._own = [part for part, _ in self._random], output.sites
        source = Independent([A for part in parts for A in _independent_parts(part.source)])
        # A part on a submesh is 0 beyond it. Any other leaves the sum undefined beyond its mesh.
        self._partial = [
            not summand.must_cover and any(is_submesh(mesh, output.V.mesh) for mesh in part.meshes)
            for part, summand in self._random
        ]
        floating_count = output.count * sum(part.floating_count for part in parts)
        super().__init__(source, (output.V.mesh,), output.count, 1, floating_count)
        self.has_closed_form = all(part.has_closed_form for part in parts)
        self.inherit(*parts)
        # A further sum starts from this, so one more part costs the same however many it has.
        self._own_reading = self._summed(self._own)

    def read(self, sites: Sites) -> Reading:
        """The parts' readings, side by side."""
        return self._own_reading if sites.space is self._own.space else self._summed(sites)

    def _summed(self, sites: Sites) -> Reading:
        shape = self.components, sites.count
        mean, floating, inside = np.zeros(shape), np.full(shape, -1), sites.inside(self.meshes[0])
        for profile, summand in self._fixed:
            mean += summand.weight(sites) * profile.at(sites)
        terms, first, readings = [], 0, self._readings(sites)
        variance: np.ndarray | None = np.zeros((2, mean.size))
        for (part, summand), partial in zip(self._random, self._partial, strict=True):
            reading, weight = next(readings), np.broadcast_to(summand.weight(sites), shape)
            covered = reading.inside | ~weight.any(axis=0) | partial
            if sites is self._own:
                self._own.require_inside(covered, part.meshes, summand.name, parents=False)
                require_facets_seen(part, reading, sites, "The sum's space", summand.name)
            elif lost := unseen_facets(part, reading, sites, "This space", summand.name):
                warn(sites.comm, lost)
            inside = inside & covered
            mean += weight * reading.mean
            rows = np.arange(mean.size) % max(reading.matrix.rows, 1)  # A scalar serves them all.
            terms.append(WeightedMap.of(reading.matrix, rows, weight.ravel()))
            if reading.known and variance is not None:
                variance += weight.ravel() ** 2 * np.array(reading.known)[:, rows]
            else:
                variance = None
            # Each row takes the floating constant of the first part that has one there.
            own = reading.floating[rows].reshape(shape)
            numbers = first + part.floating_count * np.arange(self.components)[:, None] + own
            floating = np.where((floating < 0) & (own >= 0) & (weight != 0), numbers, floating)
            first += self.components * part.floating_count
        known = None if variance is None else VarianceEstimate(*variance)
        return Reading(weighted_sum(terms), mean, inside, floating.ravel(), known)

    def _readings(self, sites: Sites) -> Iterator[Reading]:
        """That of each part in turn. One that is given twice is read once."""
        uses_left, kept = Counter(part for part, _ in self._random), {}
        for part, _ in self._random:
            if part not in kept:
                kept[part] = part.read(sites)
            uses_left[part] -= 1
            yield kept[part] if uses_left[part] else kept.pop(part)

    def terms(self, sites: Sites) -> list[LawTerm]:
        """Those of each part in turn, weighted."""
        terms, start = [], 0
        for part, summand in self._random:
            weight = np.broadcast_to(summand.weight(sites), (self.components, sites.count))
            for law, first, factors in part.terms(sites):
                terms.append(LawTerm(law, start + first, weight * factors))
            start += part.source.rows
        return terms


def _independent_parts(source: RandomMap) -> tuple[RandomMap, ...]:
    """Taking these in place of the source changes neither the streams nor the order of the rows."""
    return source.parts if isinstance(source, Independent) else (source,)


def _shape(weight: Any) -> tuple[int, ...]:
    if isinstance(weight, ufl.core.expr.Expr):
        return tuple(weight.ufl_shape)
    return (len(weight), *_shape(weight[0])) if is_sequence(weight) and len(weight) else ()
