"""The likelihood of very many observations under a mesh's law, from solves and random probes."""

from collections.abc import Sequence

import numpy as np

from dolfinx_riesz._runtime.collective import bulky
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz.inference.coordinates import Trial
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.family import Family
from dolfinx_riesz.inference.meshed import observed
from dolfinx_riesz.inference.score import Likelihood, Sums, pooled, residual_combination
from dolfinx_riesz.inference.subgrid import Sharing
from dolfinx_riesz.kriging.errors import Errors
from dolfinx_riesz.kriging.gaussian import contrasted
from dolfinx_riesz.kriging.iterative import IterativeSolver
from dolfinx_riesz.maps.composed import Product

_TOL = 1e-4  # of the fields
_RTOL, _ROUGH = 1e-5, 1e-2  # of the solves for the gradient, and for the information


class Estimated(Likelihood):
    """The probes are the same for all parameters.

    The information is the mean of the observed and the expected one, in which the traces cancel.
    """

    step, tolerance, probes = 1e-2, 1e-2, LANES

    def __init__(
        self, family: Family, data: Data, places: np.ndarray, sharing: Sharing, seed: int
    ) -> None:
        super().__init__(family.comm, data, places, sharing)
        self._family, self._seed = family, seed

    def sums(self, trial: Trial, nudged: Sequence[Trial], steps: Sequence[float]) -> Sums:
        """All on rank 0."""
        sums = Sums(self.data.seen.shape, self.functions, len(nudged))
        with observed(self._family, self.data, trial.shape, _TOL) as A:
            for rows, replicates in self.data.groups():
                self._add(sums, A, rows, replicates, [trial, *nudged], steps)
        return (
            sums if self.comm.rank == 0 else Sums(self.data.seen.shape, self.functions, len(nudged))
        )

    def _add(
        self,
        sums: Sums,
        A: Product,
        rows: np.ndarray,
        replicates: np.ndarray,
        trials: list[Trial],
        steps: Sequence[float],
    ) -> None:
        r, trial = len(replicates), trials[0]
        seen = self._at(A, rows, trial.variance)
        x, errors = self.data.x[rows], Errors(self.errors(trial, rows))
        system = IterativeSolver(seen, x, errors, x[:, :0], self._seed)
        levels, columns = self.levels(rows), self.columns(rows, replicates)

        def precision(block: np.ndarray, rtol: float) -> np.ndarray:
            system.rtol = rtol
            return system.solve(block)[0]

        determinant, solved = system.determinant, precision(np.c_[levels, columns], _RTOL)
        left, right, diagonal = determinant.left, determinant.right, system.precisions()
        (images, extra, constants), on_levels = (
            contrasted(levels, solved),
            solved[:, : levels.shape[1]],
        )
        spread = np.linalg.solve(levels.T @ on_levels, on_levels.T).T
        form = pooled(columns, images, r)
        sums.totals[1:] += (
            r * (len(rows) - levels.shape[1]),
            r * (determinant.log + extra),
            (r * determinant.error) ** 2,
        )
        sums.form += form
        diagonal -= np.sum(on_levels * spread, axis=1)
        sums.diagonal[rows[:, None], replicates] = diagonal[:, None]
        sums.add_images(rows, replicates, images)
        sums.add_constants(rows, r, levels @ constants)
        if len(trials) == 1:
            return

        factors, changes = residual_combination(form)[1:], []
        products = self._products(A, rows, trials, np.c_[right, spread, images])
        for a, step in enumerate(steps):
            on_probes, on_spread, on_images = np.split(
                (products[a + 1] - products[0]) / step, [LANES, LANES + levels.shape[1]], axis=1
            )
            sums.slopes[a] += pooled(images, on_images, r) / 2
            sums.traces[a] += (
                r * (np.vdot(left, on_probes) / LANES - np.vdot(on_levels, on_spread)) / 2
            )
            changes.append(on_images[:, :r] + (on_images[:, r:] @ factors)[:, None])
        block = np.hstack(changes)
        weighted = contrasted(levels, np.c_[on_levels, precision(block, _ROUGH)])[0]
        information = np.einsum(
            "iar,ibr->ab", *(x.reshape(len(rows), -1, r) for x in (block, weighted))
        )
        sums.information += (information + information.T) / 4

    def _at(self, A: Product, rows: np.ndarray, variance: float) -> Product:
        mine = rows[: A.rows]
        return Product(
            A.outer.take(mine).scaled(np.sqrt(variance) * self.data.scale[mine]), A.inner
        )

    def _products(
        self, A: Product, rows: np.ndarray, trials: list[Trial], block: np.ndarray
    ) -> list[np.ndarray]:
        """Each trial's covariance times a block."""

        def unit(B: Product) -> np.ndarray:
            B = self._at(B, rows, 1.0)
            parts = [B.covariance(block[: B.rows, c]) for c in chunks(block.shape[1])]
            return bulky(self.comm).bcast(np.hstack(parts))

        units = {trials[0].shape: unit(A)}
        for shape in (trial.shape for trial in trials if trial.shape not in units):
            with observed(self._family, self.data, shape, _TOL) as B:
                units[shape] = unit(B)
        return [t.variance * units[t.shape] + self.errors(t, rows) @ block for t in trials]
