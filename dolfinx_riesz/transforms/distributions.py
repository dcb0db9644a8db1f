"""One interface to SciPy's two kinds of distribution object. Nothing here communicates."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import blake2b
from numbers import Real
from typing import Any

import numpy as np

_EXAMPLE = "scipy.stats.beta(2, 5)"


class Distribution:
    """The distribution of one real number, from a frozen or a newer SciPy object.

    Attributes:
        name: The family and its parameters, alike on all ranks and for objects built alike.
        standard: Whether it is a frozen family of SciPy's own, which `name` identifies. A user's
            class may hold more than its name shows.
        searches: Whether SciPy finds its quantiles one by one, at milliseconds each, although it
            has a formula for the distribution function.
    """

    def __init__(self, source: Any) -> None:
        from scipy import stats  # Slow to import, and whoever has a distribution has done so.

        families = stats.rv_continuous, stats.rv_discrete
        self._source = source
        self._family = family = getattr(source, "dist", source)
        # A histogram or a list of values has no parameters left to freeze.
        complete = isinstance(source, stats.rv_histogram) or hasattr(source, "xk")
        if isinstance(source, type) or (isinstance(source, families) and not complete):
            raise TypeError(
                f"distribution is the whole family {getattr(source, 'name', source)}. Call it with "
                f"its parameters, as in {_EXAMPLE}."
            )
        if isinstance(family, families):
            self.name = _frozen_name(source, family)
            self.standard = type(getattr(stats, family.name, None)) is type(family)
            self.searches = _defines(family, "_cdf") and not _defines(family, "_ppf")
            self._tails, self._quantiles = (source.cdf, source.sf), (source.ppf, source.isf)
        elif all(hasattr(source, name) for name in ("icdf", "iccdf", "cdf", "ccdf", "support")):
            self.name, self.standard, self.searches = repr(source), False, False
            self._tails, self._quantiles = (source.cdf, source.ccdf), (source.icdf, source.iccdf)
        else:
            raise TypeError(
                f"distribution must be a frozen scipy.stats distribution of one variable, such as "
                f"{_EXAMPLE}, not {type(source).__name__}."
            )

    def median(self) -> float:
        """The median, or ValueError if the parameters do not give exactly one."""
        try:
            median = self.quantile(0.5, upper=False)
        except TypeError as error:
            raise TypeError(
                f"The distribution {self.name} has parameters that are not real numbers. Give one "
                "number for each."
            ) from error
        if median.shape != ():
            raise ValueError(
                f"The distribution {self.name} has arrays as parameters. Give one number for each, "
                "and call marginal once for each component, as on X.sub(0)."
            )
        if not np.isfinite(median):
            raise ValueError(
                f"The distribution {self.name} has invalid parameters: its median is {median}. "
                "Choose them in the ranges that SciPy documents."
            )
        return float(median)

    def is_discrete(self) -> bool:
        """Whether all the probability lies on separate values."""
        # SciPy does not export the newer base class, and its continuous objects have a pmf too.
        names = {base.__name__ for base in type(self._family).__mro__}
        return bool(names & {"rv_discrete", "DiscreteDistribution"})

    def sums_masses(self) -> bool:
        """Whether the `tail` of this discrete distribution takes memory for every value below x."""
        return hasattr(self._source, "sf") and not any(
            _defines(self._family, hook) for hook in ("_cdf", "_sf")
        )

    def listed(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The ascending values and their probabilities, if it was given as such a list."""
        if not hasattr(self._family, "xk"):
            return None
        return self._family.xk + self.shift(), self._family.pk

    def support(self) -> tuple[float, float]:
        """The least and greatest values, which may be infinite."""
        lowest, highest = self._source.support()
        return float(lowest), float(highest)

    def shift(self) -> float:
        """What is added to the whole numbers of a discrete distribution."""
        if self._source is self._family:
            return 0.0
        return float(_parameters(self._source, self._family).get("loc", 0))

    def tail(self, x: Any, upper: bool) -> np.ndarray:
        """The probability of a value up to `x`, or with `upper` of one above it."""
        with _quiet():
            return np.asarray(self._tails[upper](x), float)

    def quantile(self, probability: Any, upper: bool) -> np.ndarray:
        """SciPy's inverse of `tail`, or NaN if it gives up."""
        try:
            with _quiet():
                return np.array(self._quantiles[upper](probability), float)
        except (ArithmeticError, RuntimeError):
            return np.full(np.shape(probability), np.nan)

    def density(self, x: Any) -> np.ndarray:
        """The density of a continuous distribution, or infinity where it overflows."""
        try:
            with _quiet():
                return np.asarray(self._source.pdf(x), float)
        except OverflowError:
            return np.full(np.shape(x), np.inf)

    def log_density(self, x: Any) -> np.ndarray:
        """The logarithm of `density`, which for many families holds where that underflows."""
        try:
            with _quiet():
                return np.array(self._source.logpdf(x), float)
        except OverflowError:
            return np.log(self.density(x))

    def mass(self, x: Any) -> np.ndarray:
        """The probability of exactly `x`."""
        with _quiet():
            return np.asarray(self._source.pmf(x), float)

    def unshifted(self) -> "Distribution":
        """This discrete distribution without its `shift`, so that its values are whole numbers."""
        if self.shift() == 0:
            return self
        return Distribution(self._family(**_parameters(self._source, self._family) | {"loc": 0}))

    def standardized(self) -> tuple["Distribution", float]:
        """This continuous distribution with loc 0 and scale 1, and the scale that it had.

        Its quantiles keep the digits that adding loc rounds away. One that is not `standard` stays
        as it is.
        """
        parameters = _parameters(self._source, self._family) if self.standard else {}
        loc, scale = parameters.pop("loc", 0), float(parameters.pop("scale", 1))
        return self if (loc, scale) == (0, 1) else Distribution(self._family(**parameters)), scale


@contextmanager
def _quiet() -> Iterator[None]:
    """SciPy warns in the far tails, where its answers are checked anyway."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def _defines(family: Any, hook: str) -> bool:
    """Whether a family overrides one of the methods that SciPy documents for subclasses."""
    return sum(hook in vars(base) for base in type(family).__mro__) > 1


def _parameters(source: Any, family: Any) -> dict[str, Any]:
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, getattr(source, "args", ()), strict=False)) | getattr(source, "kwds", {})


def _frozen_name(source: Any, family: Any) -> str:
    parameters = sorted(_parameters(source, family).items())
    listed = ", ".join(f"{name}={_text(value)}" for name, value in parameters)
    # The family's own data: the bins of a histogram, or the parameterization of levy_stable.
    state = [
        _text(value) if isinstance(value, np.ndarray) else value
        for name, value in vars(family).items()
        if name != "__doc__" and isinstance(value, (float, int, str, np.ndarray))
    ]
    checksum = blake2b(repr(state).encode(), digest_size=6).hexdigest()
    return f"{family.name}({listed}) [{checksum}]"


def _text(value: Any) -> str:
    if isinstance(value, Real):
        return repr(float(value))
    array = np.asarray(value)
    if array.size <= 6:
        return repr(array.tolist())
    return f"<array {blake2b(array.tobytes(), digest_size=8).hexdigest()}>"
