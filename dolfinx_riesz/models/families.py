"""The covariance models: frozen values that check their parameters. Nothing here is collective."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.arrays import as_floats
from dolfinx_riesz.models.correlations import matern_correlation, power_law_correlation


class CovarianceModel(ABC):
    """A correlation that is a mixture of exp(-(r/l)²) over lengths l, so valid in any dimension.

    A parameter may be None, which leaves it for `fit` to estimate.
    """

    def __call__(self, r: Any) -> Any:
        """The correlation at the distances `r`: a float for a number, and else an array."""
        self.require_complete()
        distances = as_floats("r", r, "a distance or an array of distances")
        if not np.all(distances >= 0):
            raise ValueError("r must hold distances, none negative or NaN. Pass abs(r) for lags.")
        finite = np.isfinite(distances)
        with np.errstate(over="ignore"):
            values = np.where(finite, self._correlation(np.where(finite, distances, 0)), 0.0)
        return values if values.ndim else float(values)

    def require_complete(self) -> None:
        """Raise ValueError if a parameter is None."""
        if unknown := [name for name, value in vars(self).items() if value is None]:
            raise ValueError(
                f"{self} has no value for {' or '.join(unknown)}. Give a number, or estimate it "
                'with fit(FreeSpaceField, ..., model=...), and take its parameters["model"].'
            )

    @abstractmethod
    def _correlation(self, r: np.ndarray) -> np.ndarray: ...

    def _check(self, name: str, **limits: float) -> None:
        if getattr(self, name) is None:
            return
        try:
            object.__setattr__(self, name, checks.real(name, getattr(self, name), **limits))
        except TypeError as error:
            raise TypeError(
                f"{error} For a length along each axis give the field diffusion=anisotropy(...), "
                "and for one that varies in space use MaternField."
            ) from None


@dataclass(frozen=True)
class Matern(CovarianceModel):
    """2^(1-ν) / Γ(ν) (κr)^ν K_ν(κr), with κ = sqrt(8ν) / correlation_range.

    This is the correlation of `MaternField`, in the form of Lindgren, Rue and Lindström (2011).

    Args:
        nu: The smoothness ν > 0. At 1/2 the correlation is exp(-κr).
        correlation_range: Where the correlation is near 0.14, in the mesh's units.
    """

    nu: float
    correlation_range: float

    def __post_init__(self) -> None:
        self._check("nu", above=0)
        self._check("correlation_range", above=0)

    def _correlation(self, r: np.ndarray) -> np.ndarray:
        return matern_correlation(self.nu, math.sqrt(8 * self.nu) * r / self.correlation_range)


@dataclass(frozen=True)
class Stable(CovarianceModel):
    """exp(-(r/length)^power), also called the powered exponential model.

    Args:
        power: Above 0 and at most 2. Below 2 the field is rough, with the Hurst exponent power/2.
        length: Where the correlation is 1/e, in the mesh's units.
    """

    power: float
    length: float

    def __post_init__(self) -> None:
        self._check("power", above=0)
        self._check("length", above=0)
        if self.power is not None and self.power > 2:
            raise ValueError(
                f"power must be at most 2, got {self.power:g}: no field has that correlation."
            )

    def _correlation(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-((r / self.length) ** self.power))


@dataclass(frozen=True)
class Gaussian(CovarianceModel):
    """exp(-(r/length)²), which is `Stable(2, length)`. The field has derivatives of every order.

    Args:
        length: Where the correlation is 1/e, in the mesh's units.
    """

    length: float

    def __post_init__(self) -> None:
        self._check("length", above=0)

    def _correlation(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-((r / self.length) ** 2))


@dataclass(frozen=True)
class Cauchy(CovarianceModel):
    """(1 + (r/length)²)^(-power/2): smooth nearby, and falling like r^(-power) far away.

    Args:
        power: Positive. Up to the dimension of the domain, the field has long memory.
        length: Where the one behaviour gives way to the other, in the mesh's units.
    """

    power: float
    length: float

    def __post_init__(self) -> None:
        self._check("power", above=0)
        self._check("length", above=0)

    def _correlation(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-self.power / 2 * np.log1p((r / self.length) ** 2))


@dataclass(frozen=True)
class PowerLaw(CovarianceModel):
    """The truncated power law: in proportion to ∫ l^(2H-1) exp(-(r/l)²) dl between two lengths.

    For 0 < H < 1 the variogram grows like r^(2H) between the two lengths. H = 0 is 1/f noise, with
    the same variance in each octave.

    Args:
        hurst: H, any real number. At 0 and below, `shortest` must be positive.
        longest: The upper cut-off, in the mesh's units.
        shortest: The lower cut-off, below which the field is smooth.
    """

    hurst: float
    longest: float
    shortest: float = 0.0

    def __post_init__(self) -> None:
        self._check("hurst")
        self._check("longest", above=0)
        self._check("shortest", at_least=0)
        if None not in (self.shortest, self.longest) and self.shortest >= self.longest:
            raise ValueError(
                f"shortest must be less than longest, got {self.shortest:g} and {self.longest:g}. "
                "For a single length use Gaussian."
            )
        if self.hurst is not None and self.hurst <= 0 and self.shortest == 0:
            raise ValueError(
                f"With hurst={self.hurst:g} the finest scales hold an infinite variance. Give a "
                "positive shortest, or a positive hurst."
            )

    def _correlation(self, r: np.ndarray) -> np.ndarray:
        unit = self.longest if self.hurst > 0 else self.shortest  # so that no power overflows
        low = math.log(self.shortest / unit) if self.shortest else -math.inf
        return power_law_correlation(self.hurst, low, math.log(self.longest / unit), r / unit)


@dataclass(frozen=True)
class Brownian(CovarianceModel):
    """The fractional Brownian surface: 0 at the origin, with increments of the variance r^(2H).

    It is not stationary, so it has no correlation and cannot be called. The field's `sigma` is the
    deviation of an increment over one unit of the mesh.

    Args:
        hurst: H, between 0 and 1.
    """

    hurst: float = 0.5

    def __post_init__(self) -> None:
        self._check("hurst", above=0, below=1)

    def _correlation(self, r: np.ndarray) -> np.ndarray:
        raise TypeError(
            "Brownian has no correlation, as its variance grows without end. Its increments have "
            "the variance r**(2 * hurst). For a stationary field like it, use PowerLaw."
        )
