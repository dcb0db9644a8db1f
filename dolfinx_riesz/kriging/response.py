"""Corrections to expectation propagation, from its response to a small load on each measurement.

The true mean and variance are the first two derivatives of the log-probability of the bounds with
respect to such loads. Propagation's own variance is that derivative with the pseudo-observations
held, and is up to 20% too small amid correlated bounds. Here they adapt (Opper and Winther, 2003).
The log-probability also gets its leading correction, Σ s_i s_j R_ij³ / 12 over i ≠ j, for the
skewnesses s and the correlations R (Opper, Paquet and Winther, 2013). Its derivative corrects the
mean. Nothing here communicates.
"""

import numpy as np

_MOST_SHIFT = 0.5  # deviations; the correction is a first term, and holds only while it is small


def corrections(R: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For standardised measurements z: what to add to each mean, and each variance.

    Args:
        R: Their correlations under propagation.
        moments: The third, fourth and fifth of each, between its own bounds: (3, measurements).
    """
    skewness, fourth, fifth = moments
    identity, squares = np.eye(len(R)), R**2
    # A pseudo-observation is a pair of loads, on z and on z². When the means move by m, they change
    # by `on_values @ m` and `on_squares @ m`, so that all moments match again.
    determinant = fourth - 1 - skewness**2  # of the covariance of z and z²
    on_squares = np.linalg.solve(
        identity - (1 - 2 / determinant)[:, None] * squares, np.diag(skewness / determinant)
    )
    half_variances = squares @ on_squares  # Their change, likewise.
    on_values = (2 * skewness / determinant)[:, None] * half_variances
    on_values += np.diag(1 - (fourth - 1) / determinant)
    response = np.linalg.solve(identity - R @ on_values, R)

    # The correction's derivative by each skewness and correlation, and then by m.
    apart = R - identity
    by_skewness, by_R = apart**3 @ skewness / 6, np.outer(skewness, skewness) * apart**2 / 4
    by_value, by_square = by_skewness * (fourth - 3), by_skewness * (fifth - 4 * skewness)
    by_variance = by_square - 3 * skewness * by_skewness - 2 * np.sum(by_R * apart, axis=1)
    by_pseudo_square = 2 * np.sum(R @ by_R * R, axis=1) - by_square
    slopes = by_value - by_value @ on_values + by_variance @ half_variances
    shifts = (slopes + by_pseudo_square @ on_squares) @ response
    shifts /= max(1.0, np.abs(shifts).max() / _MOST_SHIFT)
    return shifts, np.maximum(response.diagonal(), 1)
