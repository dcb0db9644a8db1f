"""A weighted sum of sparse maps, whose matrix is put together only when it is needed."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.sparse_map import SparseMap, joined_rows


class WeightedMap(NamedTuple):
    """W R, where W mixes only this rank's rows of R."""

    weights: sparse.coo_array
    map: SparseMap

    @classmethod
    def of(cls, R: SparseMap, rows: np.ndarray, factors: np.ndarray) -> "WeightedMap":
        """Row i is `factors[i]` times row `rows[i]` of R. Not collective."""
        kept = np.flatnonzero(factors)
        return cls(sparse.coo_array((factors[kept], (kept, rows[kept])), (len(rows), R.rows)), R)


def weighted_sum(terms: Sequence[WeightedMap]) -> SparseMap:
    """The sum of terms that each have their own input, as in `side_by_side`. Collective."""
    result = _Deferred(terms)
    if total(result.comm, int(result.rows != result.columns)):
        return result
    return SparseMap(result.comm, result.matrix, result.columns)  # which may be diagonal


class _Deferred(SparseMap):
    """A sum that is built up term by term would otherwise copy all earlier terms at each step."""

    def __init__(self, terms: Sequence[WeightedMap]) -> None:
        self._terms, self.diagonal = terms, None
        self.comm, self.rows = terms[0].map.comm, terms[0].weights.shape[0]
        self.columns = sum(term.map.columns for term in terms)
        self.starts = np.sum([term.map.starts for term in terms], axis=0)

    @cached_property
    def matrix(self) -> sparse.csr_array:  # type: ignore[override]
        """This rank's rows. Not collective."""
        pieces = ((W @ R.matrix, R.starts, 0) for W, R in self._innermost_terms())
        return joined_rows(pieces, self.starts, self.rows)

    def _innermost_terms(self) -> Iterator[WeightedMap]:
        waiting = list(reversed(self._terms))
        while waiting:
            W, R = term = waiting.pop()
            if isinstance(R, _Deferred):
                waiting += [WeightedMap((W @ w).tocoo(), inner) for w, inner in reversed(R._terms)]
            else:
                yield term
