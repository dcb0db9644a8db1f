"""What the law of free space tells `fit`: a scale for each of one or several nested models."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz.discretization.diffusion import as_diffusion, constant_tensor
from dolfinx_riesz.discretization.spaces import point_space
from dolfinx_riesz.fields.derived.sums import combine
from dolfinx_riesz.fields.field import Field
from dolfinx_riesz.geometry.points import as_point
from dolfinx_riesz.laws.parameters import Parametrization, Scale, Shape, frame_of
from dolfinx_riesz.models.families import CovarianceModel
from dolfinx_riesz.models.parameters import parameters_of
from dolfinx_riesz.models.relaxation import refuse_in_space

_EXAMPLE = "such as model=dr.models.Matern(nu=0.5, correlation_range=None), where None is estimated"


class FreeSpaceParametrization(Parametrization):
    """The parameters of each model, and a `sigma` for each."""

    exact = stationary = True
    without_sill = "Try the model Brownian, or a richer trend."

    def __init__(
        self, law: type, V: fem.FunctionSpace, fixed: Mapping[str, Any], anisotropy: bool
    ) -> None:
        self.space = point_space(V, "V")
        super().__init__(law, V, fixed, anisotropy)
        for name in ("model", "sigma"):
            if isinstance(self.fixed.get(name), list):  # which the user could change later
                self.fixed[name] = tuple(self.fixed[name])
        model = self.fixed.get("model")
        self._nested = isinstance(model, list | tuple)
        with collective(self.comm):
            models = [_split(each) for each in _listed(model)]
            sigmas = self._for_each("sigma", len(models), self._lists_sigmas())
            self._diffusions = self._for_each("diffusion", len(models), self._lists_tensors())
        require_same(self.comm, model=models, sigma=[sigma is None for sigma in sigmas])
        require_same(self.comm, **{"Whether model is a list": self._nested})
        origin = np.zeros(3)
        if "origin" in self.fixed:
            origin = as_point(V.mesh, self.fixed["origin"], "origin")[0]

        self.scales = []
        for k, (kind, numbers) in enumerate(models):
            given = numbers if sigmas[k] is None else numbers | {"sigma": sigmas[k]}
            parameters, frame = parameters_of(kind, numbers), self._frame(self._diffusions[k])
            suffix = f"[{k}]" if self._nested else ""
            self.scales.append(
                Scale(kind, parameters, "sigma", given, numbers, frame, self.sides, suffix, origin)
            )
        self.title = f"{law.__name__} of {' + '.join(kind.__name__ for kind, _ in models)}"

    def build(self, estimates: Sequence[Mapping[str, Any]], mean: Any) -> Field:
        """One field, or the sum of several. The first has the mean."""
        if not self._nested:
            return self._part(0, estimates[0], mean)
        with ExitStack() as stack:
            parts = [
                stack.enter_context(self._part(k, found, mean if k == 0 else 0.0))
                for k, found in enumerate(estimates)
            ]
            total = combine(parts)
            stack.pop_all()  # The sum lists its parts, so they stay usable.
        return total

    def derived(self, shapes: Sequence[Shape]) -> dict[str, Any]:
        """The fitted model, or the list of them."""
        models = [
            scale.closed_form(shape)[0] for scale, shape in zip(self.scales, shapes, strict=True)
        ]
        return {"model": models if self._nested else models[0]}

    def _part(self, k: int, estimates: Mapping[str, Any], mean: Any) -> Field:
        scale = self.scales[k]
        arguments = {"diffusion": self._diffusions[k], **scale.given, **estimates}
        model = scale.model(**{each.name: arguments.pop(each.name) for each in scale.parameters})
        return self.law(self.V, model, mean=mean, origin=self.fixed.get("origin"), **arguments)

    def _lists_sigmas(self) -> bool:
        sigma = self.fixed.get("sigma")
        return isinstance(sigma, list | tuple) or (isinstance(sigma, np.ndarray) and sigma.ndim > 0)

    def _lists_tensors(self) -> bool:
        """A tensor is a list too, but of rows."""
        diffusion = self.fixed.get("diffusion")
        if not isinstance(diffusion, list | tuple | np.ndarray) or not np.iterable(diffusion):
            return False
        return any(each is None or np.ndim(each) == 2 for each in diffusion)

    def _for_each(self, name: str, count: int, listed: bool) -> list[Any]:
        value = self.fixed.get(name)
        if not self._nested or value is None:
            return [value] * count
        if not listed and (name == "diffusion" or count == 1):
            return [value] * count
        if not listed or len(value) != count:
            raise ValueError(
                f"{name} must list {count} entries, one for each model. An entry may be None."
            )
        return list(value)

    def _frame(self, diffusion: Any) -> np.ndarray:
        D = constant_tensor(self.V.mesh, as_diffusion(self.space, diffusion))
        if D is None:
            raise ValueError(
                "A FreeSpaceField is stationary, so diffusion must be the same everywhere. For a "
                "grain that varies, fit MaternField."
            )
        return frame_of(D)


def _listed(model: Any) -> list[Any]:
    models = list(model) if isinstance(model, list | tuple) else [model]
    if model is None or not models:
        raise TypeError(f"A fit of FreeSpaceField needs a model, {_EXAMPLE}.")
    return models


def _split(model: Any) -> tuple[type[CovarianceModel], dict[str, float]]:
    """The kind of a model, and the parameters that are given. A class gives its defaults."""
    refuse_in_space(model)
    kind: Any = model if isinstance(model, type) else type(model)
    if not issubclass(kind, CovarianceModel):
        raise TypeError(
            f"model must be one of dr.models or a list of them, {_EXAMPLE}. Got {model!r}."
        )
    values = {p.name: getattr(model, p.name, None) for p in parameters_of(kind, {})}
    return kind, {name: value for name, value in values.items() if value is not None}
