"""A stationary Gaussian field on a periodic grid."""

import numpy as np

# Eigenvalues of these embeddings are not negative, by theorem. Below this share of the largest
# possible one, a negative value is rounding.
_ROUNDING = 1e-11


class Circulant:
    """The square root of a circulant covariance matrix, given by its first row on a grid."""

    def __init__(self, row: np.ndarray) -> None:
        eigenvalues = np.fft.rfftn(row).real
        if eigenvalues.min() < -_ROUNDING * max(np.abs(row).sum(), row.size**0.5):
            raise ArithmeticError(
                f"The circulant embedding has the eigenvalue {eigenvalues.min():.3g}, so samples "
                "would have the wrong covariance. Move hurst away from 0 and 1."
            )
        self.shape, self.size = row.shape, row.size
        self._root = np.sqrt(np.maximum(eigenvalues, 0))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Correlate white noise along its last axes, which have the grid's shape."""
        axes = tuple(range(-len(self.shape), 0))
        spectrum = np.fft.rfftn(z, axes=axes)
        spectrum *= self._root
        return np.fft.irfftn(spectrum, self.shape, axes)
