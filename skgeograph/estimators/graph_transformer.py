"""The sparse kernel graph as the output of a transformer."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from ..engine.affinity.knn import lists_to_matrix, query_weights
from ..engine.affinity.sampled_rows import sampled_rows
from ..engine.plan import plan
from ..kernels import Kernel, LocallyScaled
from ..utils.parallel import resolve_threads, single_threaded_blas
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import compact_csr
from ._dask.blocks import is_dask
from ._docs import with_shared_docs
from ._spectral import SparsifyingEstimator


@with_shared_docs
class KernelGraphTransformer(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, SparsifyingEstimator
):
    """A sparse affinity matrix, for any estimator that takes a precomputed one.

    Parameters
    ----------
    %(kernel)s
    eps : float, default=0.3
        The spectral error, in (0, 1), allowed between the kernel's graph and the sparse one.
    %(running)s

    Attributes
    ----------
    affinity_matrix_ : scipy.sparse.csr_array of shape (n_samples, n_samples)
        The symmetric graph on the training rows, without loops.
    %(fitted)s

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from skgeograph import KernelGraphTransformer
    >>> X, _ = make_moons(500, noise=0.06, random_state=0)
    >>> graph = KernelGraphTransformer(random_state=0).fit_transform(X)
    >>> graph.shape, graph.nnz < 30 * 500
    ((500, 500), True)
    """

    def __init__(
        self,
        *,
        kernel: str | Kernel | LocallyScaled = "auto",
        gamma: float | None = None,
        n_neighbors: int = 10,
        metric: str = "euclidean",
        eps: float = 0.3,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.eps = eps
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Build the sparse graph.

        Parameters
        ----------
        %(rows)s
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts. An edge is multiplied by the weights of its ends.

        Returns
        -------
        KernelGraphTransformer
            The fitted estimator.
        """
        with self._fitting() as run:
            if is_dask(X):
                raise ValueError(
                    "KernelGraphTransformer builds a graph on all rows in one process. Pass "
                    "X.compute(), or a sample of the Dask array."
                )
            self._read_eps(run)
            nodes = self._read(X, sample_weight, run)
            chosen = next(self._candidates(nodes, run, 1, "classes"))
            self._adopt(nodes, chosen)
            of_row = np.arange(self._rows.shape[0]) if nodes.of_row is None else nodes.of_row
            self._first_rows = np.unique(of_row, return_index=True)[1][-len(self._masses) :]
            with run.stage("sparsifying"):
                as_built = nodes.of_row is None and isinstance(self.kernel_, LocallyScaled)
                self.affinity_matrix_ = (
                    compact_csr(chosen.graph.coarse_graph.W) if as_built else self._row_graph()
                )
            self.plan_ = chosen.plan()
            if isinstance(self.kernel_, Kernel):
                self.plan_ = plan(nodes.points, self.kernel_)
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Sparse:
        """Build the sparse graph, and return it.

        Parameters
        ----------
        %(rows)s
        y : None
            Ignored.
        %(weights)s

        Returns
        -------
        scipy.sparse.csr_array of shape (n_samples, n_samples)
            A copy of `affinity_matrix_`.
        """
        return self.fit(X, y, sample_weight).affinity_matrix_.copy()

    def transform(self, X: Any) -> Sparse:
        """The edges from rows to the training rows.

        A training row gets its row of `affinity_matrix_`. Under a named kernel, a new row gets
        its heaviest edges exactly and an even sample of the others, with its true total weight.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        scipy.sparse.csr_array of shape (n_queries, n_samples)
            The weights.
        """
        X = self._check_later(X)
        with single_threaded_blas():
            matches = self._match(X)
            old, new = np.flatnonzero(matches >= 0), np.flatnonzero(matches < 0)
            parts = [self.affinity_matrix_[matches[old]]]
            if len(new):
                edges = self._edges(self._place(X[new]))
                columns = self._first_rows[edges.indices]
                parts.append(
                    sp.csr_array(
                        (edges.data, columns, edges.indptr), (len(new), self._n_features_out)
                    )
                )
        return compact_csr(sp.vstack(parts, "csr")[np.argsort(np.append(old, new))])

    @property
    def _n_features_out(self) -> int:
        return int(self.affinity_matrix_.shape[0])

    def _edges(self, points: Points) -> Sparse:
        """The weights from new points to the nodes."""
        kernel, masses = self.kernel_, self._masses * self._damping
        if isinstance(kernel, Kernel):
            size = max(16, 2 * self.affinity_matrix_.nnz // self._n_features_out)
            return sampled_rows(
                kernel, points, self._points, masses, size, resolve_threads(self.n_jobs)
            )
        if isinstance(kernel, LocallyScaled):
            z, neighbors = self._index().query(points, min(kernel.n_neighbors, len(masses)))
            weights: Array = query_weights(kernel, z, neighbors, self._scales) * masses[neighbors]
            return lists_to_matrix(weights, neighbors, len(masses))
        return sp.csr_array(points @ sp.diags_array(masses))
