"""The paper's rule: the trapezoid rule on a conformally mapped contour.

It is the first method of Hale, Higham and Trefethen (2008). Jacobi's sn maps a rectangle onto the
upper half of the plane cut along the negative axis and the spectrum. The nodes lie on the image of
the rectangle's mid-line; those in the lower half are their conjugates and need no solve.
"""

import numpy as np


def conformal_rule(ratio: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes z and factors c with f(x) ≈ Re Σ c f(z) / (x - z) on [1, ratio]."""
    from scipy.special import ellipj, ellipkm1

    root = np.sqrt(ratio)
    k = (root - 1) / (root + 1)
    K = ellipkm1(4 * root / (root + 1) ** 2)
    sn, cn, dn, _ = ellipj(K * ((2 * np.arange(count) + 1) / count - 1), k**2)
    # u = sn(t + i K'/2) by the addition theorem, and its derivative in t.
    u = ((1 + k) * sn + 1j * cn * dn) / (np.sqrt(k) * (1 + k * sn**2))
    du = np.sqrt(1 - u**2) * np.sqrt(1 - (k * u) ** 2)
    z = root * (1 + k * u) / (1 - k * u)
    dz = 2 * root * k * du / (1 - k * u) ** 2
    return z, -2j * K / (np.pi * count) * dz
