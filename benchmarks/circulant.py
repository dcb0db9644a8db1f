"""The FFT peer: circulant embedding on a grid that covers the mesh, interpolated to its nodes."""

import itertools

import numpy as np
from scipy import fft, sparse


class Circulant:
    """In single precision, with two samples from each transform and the least embedding.

    Negative eigenvalues are set to 0, and linear interpolation smooths the field. Both favour its
    speed over its law.
    """

    def __init__(self, x, model, spacing):
        cells = (x - x.min(axis=0)) / spacing
        self.grid = tuple(np.ceil(cells.max(axis=0) - 1e-6).astype(int) + 1)
        sizes = [fft.next_fast_len(2 * (n - 1)) for n in self.grid]
        # The correlation is even, so one corner of the torus gives the rest.
        lags = np.ix_(*(spacing * np.arange(n // 2 + 1) for n in sizes))
        r = np.sqrt(sum(lag**2 for lag in lags))
        table = np.linspace(0, r.max(), 20_000)
        corner = np.interp(r, table, model(table)).astype(np.float32)
        row = corner[np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in sizes))]
        self.amplitudes = np.sqrt(np.maximum(fft.fftn(row).real, 0) / np.float32(row.size))

        first = np.minimum(cells.astype(int), np.array(self.grid) - 2)
        corners = np.array(list(itertools.product((0, 1), repeat=x.shape[1])))
        t = (cells - first).astype(np.float32)
        weights = np.column_stack([np.where(c, t, 1 - t).prod(axis=1) for c in corners])
        offsets = np.ravel_multi_index(corners.T, self.grid)
        columns = np.ravel_multi_index(first.T, self.grid)[:, None] + offsets
        arrays = weights.ravel(), columns.ravel(), len(corners) * np.arange(len(x) + 1)
        self.interpolation = sparse.csr_array(arrays, (len(x), np.prod(self.grid)))

    def samples(self, count, seed, out):
        """Write each sample into a Function."""
        rng, window = np.random.default_rng(seed), tuple(map(slice, self.grid))
        for index in range(count):
            if index % 2 == 0:
                noise = rng.standard_normal((*self.amplitudes.shape, 2), np.float32)
                noise = noise.view(np.complex64)[..., 0]
                noise *= self.amplitudes
                pair = fft.fftn(noise, overwrite_x=True)[window]
            out.x.array[:] = self.interpolation @ (pair.imag if index % 2 else pair.real).ravel()
            yield out
