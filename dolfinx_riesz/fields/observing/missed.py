"""What a mesh misses at the points of observations, and at those of predictions beside them."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz.discretization.nearest_nodes import NearNodes, nearest_nodes
from dolfinx_riesz.discretization.sites import Sites, SpaceSites
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.discretization.sparse_map import SparseMap, side_by_side
from dolfinx_riesz.fields.observing.supports import SupportReading
from dolfinx_riesz.fields.random_function import LawTerm, RandomFunction
from dolfinx_riesz.kriging.ordering import earlier_neighbours
from dolfinx_riesz.kriging.point_law import ClosedForm
from dolfinx_riesz.kriging.refined import Refined
from dolfinx_riesz.kriging.vecchia import Autoregression, regress

# A point is regressed on so many nodes, by the dimension; on so many observed points; and, in a
# prediction, on so many of its own functional.
_NODES, _OBSERVED, _OWN = {1: 6, 2: 16, 3: 26}, 20, 10


class Refinement:
    """A function's source, with a row for each point at which one of its laws misses something.

    Under a closed form that row is the law's own value, which takes the place of the interpolated
    one. Otherwise it is added to that. Collective throughout.

    Args:
        function: The function.
        at: Its reading at some supports.
        rows: Those of the reading that matter, on all ranks.

    Attributes:
        source: The larger map.
        matrix: From it to what those rows lack.
    """

    def __init__(self, function: RandomFunction, at: SupportReading, rows: np.ndarray) -> None:
        self._function, prior = function, function.source
        weights, comm = at.weights[rows[: at.weights.shape[0]]], prior.comm
        self._features, regressions, on_points = [], [], []
        on_prior = SparseMap.zeros(comm, weights.shape[0], prior.rows)
        for term in function.terms(at.sites):
            points = _TermPoints(term, at.sites, weights, prior.rows)
            with collective(comm):
                chosen, places = _distinct_in_random_order(at.sites.x[points.used])
                features = points.features[chosen]
                y = _untied(features[:, :3])
                earlier = earlier_neighbours(y, _OBSERVED, np.arange(len(y)))
                found = regress(
                    term.law, features, earlier, points.nodes.y, points.nodes.table[chosen]
                )
            regressions.append(found._replace(known=points.from_source(found.known).matrix))
            on_prior += points.less_interpolation
            on_points.append(_renumbered(points.weights, places, len(chosen)))
            self._features.append(features)
        self.source = Refined(prior, _stacked(regressions))
        self.matrix = side_by_side([on_prior, *(SparseMap.on_root(comm, x) for x in on_points)])

    def beside(self, at: SupportReading) -> tuple[SparseMap, np.ndarray]:
        """What the rows of another reading lack.

        Returns:
            The part that follows from `source`, and on rank 0 the variance of the rest.
        """
        prior, count = self._function.source, at.weights.shape[0]
        on_prior, on_points = SparseMap.zeros(prior.comm, count, prior.rows), []
        variances = np.zeros(count)
        for term, observed in zip(self._function.terms(at.sites), self._features, strict=True):
            points = _TermPoints(term, at.sites, at.weights, prior.rows)
            with collective(prior.comm):
                known, rest = _predicted(term, points, observed)
            nodes = len(points.nodes.y)
            on_prior += points.less_interpolation + points.from_source(known[:, :nodes])
            on_points.append(SparseMap.on_root(prior.comm, known[:, nodes:]))
            variances += rest
        return side_by_side([on_prior, *on_points]), variances


class _TermPoints:
    """The points at which one term misses something that some functionals feel. Collective.

    Attributes:
        used: Their numbers among the sites.
        features: Theirs.
        weights: From the law's values there to the functionals.
        nodes: Those near them, under a closed form. Otherwise there are none.
        less_interpolation: From the source to minus what those values take the place of.
    """

    def __init__(
        self, term: LawTerm, sites: Sites, weights: sparse.csr_array, source_rows: int
    ) -> None:
        law, self._comm, self._source_rows = term.law, sites.comm, source_rows
        weights, features = term.weights(weights), law.features(sites)
        used = np.unique(weights.indices)
        used = used[np.isfinite(features[used]).all(axis=1)]
        none = np.empty((len(used), 0), int)
        self.nodes = NearNodes(used[:0], features[:0], none, np.zeros(len(used), bool))
        self._first, self._owned = term.first, 0
        interpolation = SparseMap.zeros(sites.comm, sites.count, 0)
        if isinstance(law, ClosedForm):
            interpolation, self._owned = sites.interpolation(law.space), owned_count(law.space)
            own, count = law.features(SpaceSites(law.space)), _NODES[law.space.mesh.topology.dim]
            nodes = nearest_nodes(
                sites.comm, own, features[used], count, interpolation.matrix[used]
            )
            used, self.nodes = (
                used[~nodes.on_a_node],
                nodes._replace(table=nodes.table[~nodes.on_a_node]),
            )
        self.used, self.features, self.weights = used, features[used], weights[:, used]
        self._nodes_in_all = interpolation.matrix.shape[1]
        self.less_interpolation = self._embedded(-self.weights @ interpolation.matrix[used])

    def from_source(self, on_nodes: sparse.csr_array) -> SparseMap:
        """A matrix with a column for each of `nodes`, as a map from the source."""
        return self._embedded(_renumbered(on_nodes, self.nodes.numbers, self._nodes_in_all))

    def _embedded(self, matrix: sparse.csr_array) -> SparseMap:
        before, after = (
            SparseMap.zeros(self._comm, matrix.shape[0], columns)
            for columns in (self._first, self._source_rows - self._first - self._owned)
        )
        return side_by_side([before, SparseMap(self._comm, matrix, self._owned), after])


def _predicted(
    term: LawTerm, points: _TermPoints, observed: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The functionals' regression on the nodes and the observed points, and its error variance.

    Only a functional's own variance is wanted, so each has its own copy of its points.
    """
    entries, nodes = points.weights.tocoo(), points.nodes
    order = np.random.default_rng(0).permutation(entries.nnz)
    rows, columns, weights = entries.row[order], entries.col[order], entries.data[order]
    features, each = points.features[columns], np.arange(entries.nnz)
    y, near = _untied(features[:, :3]), nodes.table[columns]
    if len(observed) and len(y):
        ranks = np.arange(1, min(_OBSERVED, len(observed)) + 1)
        near = np.c_[near, len(nodes.y) + KDTree(_untied(observed[:, :3])).query(y, ranks)[1]]
    earlier = np.empty((len(y), 0), int)
    if len(np.unique(rows)) < len(rows):  # A fourth coordinate keeps the functionals apart.
        earlier = earlier_neighbours(np.c_[y, 4 * np.ptp(y, axis=0).max() * rows], _OWN, each)
        earlier[rows[earlier] != rows[:, None]] = -1
    found = regress(term.law, features, earlier, np.vstack([nodes.y, observed]), near)
    loads = found.respond_transposed(weights[:, None])[:, 0]
    sums = sparse.csr_array((loads, (rows, each)), (entries.shape[0], len(each)))
    return sums @ found.known, sums.power(2) @ found.std**2


def _distinct_in_random_order(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each group of equal points, and each point's place among those."""
    _, firsts, groups = np.unique(x, axis=0, return_index=True, return_inverse=True)
    order = np.random.default_rng(0).permutation(len(firsts))
    return firsts[order], np.argsort(order)[groups.ravel()]


def _untied(y: np.ndarray) -> np.ndarray:
    """Points moved a little, so that roundoff does not choose the neighbours on a regular grid."""
    if not len(y):
        return y
    return y + 1e-8 * np.ptp(y, axis=0) * np.random.default_rng(1).standard_normal(y.shape)


def _renumbered(matrix: sparse.csr_array, numbers: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix with new numbers for its columns. Those that get the same one add up."""
    result = sparse.csr_array(
        (matrix.data.copy(), numbers[matrix.indices], matrix.indptr.copy()),
        (matrix.shape[0], width),
    )
    result.sum_duplicates()
    return result


def _stacked(regressions: list[Autoregression]) -> Autoregression:
    known, earlier, std = zip(*regressions, strict=True)
    return Autoregression(
        sparse.csr_array(sparse.vstack(known)),
        sparse.csr_array(sparse.block_diag(earlier)),
        np.concatenate(std),
    )
