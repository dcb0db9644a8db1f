"""Convert between the Hurst exponent H and the exponent α of a spectrum `|ξ|^-α`."""

from dolfinx_riesz._runtime import checks


def alpha_from_hurst(hurst: float, *, dim: int = 1, increments: bool = False) -> float:
    """α = 2H + d for a motion, surface or Riesz field, and 2H - 1 for fractional Gaussian noise.

    Args:
        hurst: H: at least -d/2, which is white noise, or in (0, 1) for increments.
        dim: The dimension d of the domain.
        increments: Whether the spectrum is that of `fgn`.
    """
    offset = _offset(dim, increments)
    if increments:
        return 2 * checks.real("hurst", hurst, above=0, below=1) + offset
    return 2 * checks.real("hurst", hurst, at_least=-dim / 2) + offset


def hurst_from_alpha(alpha: float, *, dim: int = 1, increments: bool = False) -> float:
    """The inverse of `alpha_from_hurst`. α is at least 0, or in (-1, 1) for increments."""
    offset = _offset(dim, increments)
    if increments:
        return (checks.real("alpha", alpha, above=-1, below=1) - offset) / 2
    return (checks.real("alpha", alpha, at_least=0) - offset) / 2


def _offset(dim: int, increments: bool) -> int:
    dim = checks.integer("dim", dim, at_least=1)
    if increments and dim != 1:
        raise ValueError("Fractional Gaussian noise is one-dimensional. Use dim=1 with increments.")
    return -1 if increments else dim
