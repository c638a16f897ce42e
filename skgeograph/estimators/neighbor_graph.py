"""The nearest neighbours of some rows, found once for every estimator that needs them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..graph.blocks.arrays import is_dask
from ..graph.conversion import WITH_GAPS
from ..graph.dataset import Dataset
from ..graph.growth import with_rows
from ..graph.row_neighbors import count_with_weight, neighbors_of_queries, neighbors_of_rows
from ..graph.rows import check_sample_weight
from ..utils.stages import stage
from ..utils.typing import Array
from ..utils.validation import check_count
from ._base import FORMAT_VERSION, Estimator
from ._docs import with_shared_docs
from ._validation import copy_features, read_added_rows, read_dataset, read_queries


@with_shared_docs
class NeighborGraph(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Rows with their nearest neighbours, which every graph estimator takes in place of X.

    The neighbours are found when they are first needed, and then kept. An estimator that needs
    longer lists gets them, and the graph keeps those too. Large searches are approximate, at a
    recall that is checked on a sample. See :ref:`graph`.

    Parameters
    ----------
    n_neighbors : int, default=15
        The neighbours of a row in `kneighbors` and `transform`, not counting the row itself.
        Estimators that are fitted on the graph choose their own number.
    %(metric)s
    n_jobs : int, default=None
        Threads, as in joblib, but None uses all that are available. Results do not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds an approximate search. None is the fixed seed that the estimators' own searches use.
    verbose : bool, default=False
        Whether to show a progress bar for each stage.

    Attributes
    ----------
    n_samples_fit_ : int
        The number of rows.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had any.

    See Also
    --------
    sklearn.neighbors.KNeighborsTransformer : The same output, from an exact search.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from skgeograph import NeighborGraph, SparsifiedSpectralClustering
    >>> X, _ = make_moons(2000, noise=0.06, random_state=0)
    >>> graph = NeighborGraph().fit(X)
    >>> [SparsifiedSpectralClustering(k).fit(graph).n_clusters_ for k in (2, 3)]
    [2, 3]
    >>> graph.kneighbors(X[:1], 3, return_distance=False).shape
    (1, 3)
    """

    _data: Dataset

    def __init__(
        self,
        n_neighbors: int = 15,
        *,
        metric: str | Callable[..., float] = "euclidean",
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.metric_params = metric_params
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Keep the rows. If they are refused, the graph stays as it was.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows, or their square matrix of distances if ``metric="precomputed"``.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts in the estimators. A row of weight zero is nobody's neighbour.

        Returns
        -------
        NeighborGraph
            The fitted graph.
        """
        check_count("n_neighbors", self.n_neighbors)
        _refuse_blocks(X)
        fitted = type(self)(**self.get_params(deep=False))
        with fitted._fitting() as run, stage("reading the rows"):
            fitted._data = read_dataset(fitted, X, sample_weight)
            if self.random_state is not None:
                fitted._data = replace(fitted._data, seed=int(run.rng.integers(2**63)))
            fitted._data.nodes()
        copy_features(fitted, self)
        self.__dict__.update(vars(fitted))
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Append rows. Only their distances are computed, and earlier models do not change.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_added, n_features)
            The rows. If ``metric="precomputed"``, their distances to all earlier rows and then
            to themselves.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_added,), default=None
            How much each added row counts. None is one.

        Returns
        -------
        NeighborGraph
            This graph, with the rows at its end.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, sample_weight)
        _refuse_blocks(X)
        X = read_added_rows(self, self._data, X)
        weights = check_sample_weight(sample_weight, X.shape[0])
        with self._running(verbose=self.verbose) as run:
            self._data = with_rows(self._data, X, weights, run)
        self.n_features_in_ = self._data.rows.X.shape[1]
        if self._data.metric.name == "precomputed":
            self.__dict__.pop("feature_names_in_", None)
        return self

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> tuple[Array, Array] | Array:
        """The nearest rows of the graph, the nearest first.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features), default=None
            The queries. None stands for the graph's own rows, each without itself.
        n_neighbors : int, default=None
            The neighbours of each. None takes the graph's parameter.
        return_distance : bool, default=True
            Whether to return the distances too.

        Returns
        -------
        distances : ndarray of shape (n_queries, n_neighbors)
            Only with `return_distance`.
        indices : ndarray of shape (n_queries, n_neighbors)
            The neighbours' positions among the rows.
        """
        check_is_fitted(self)
        _refuse_blocks(X)
        k = check_count("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors)
        queries = None if X is None else read_queries(self, self._data, X)
        distances, indices = self._neighbors(queries, k)
        return (distances, indices) if return_distance else indices

    def transform(self, X: Any) -> sp.csr_matrix:
        """The distances from rows to their ``n_neighbors + 1`` nearest rows of the graph.

        As in scikit-learn, the extra neighbour is for a training row to list itself.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
            The rows, or their distances to the graph's rows if ``metric="precomputed"``.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (n_queries, n_samples_fit_)
            The distances, rising in each row. Zeros are stored.
        """
        check_is_fitted(self)
        _refuse_blocks(X)
        X, k = read_queries(self, self._data, X), check_count("n_neighbors", self.n_neighbors)
        n = self.n_samples_fit_
        if count_with_weight(self._data) == n and self._data.rows.equals(X):
            distances, indices = self._neighbors(None, k)
            distances = np.column_stack([np.zeros(n), distances])
            indices = np.column_stack([np.arange(n), indices])
        else:
            distances, indices = self._neighbors(X, k + 1)
        starts = np.arange(0, indices.size + 1, k + 1)
        return sp.csr_matrix((distances.ravel(), indices.ravel(), starts), (len(indices), n))

    @property
    def n_samples_fit_(self) -> int:
        check_is_fitted(self)
        return len(self._data.rows)

    @property
    def _n_features_out(self) -> int:
        return self.n_samples_fit_

    @classmethod
    def _of(cls, estimator: Estimator, data: Dataset) -> Self:
        """The graph of a fitted estimator's rows, which shares all that has been found for them."""
        graph = cls(**data.arguments, n_jobs=estimator.n_jobs)
        copy_features(estimator, graph)
        graph._data, graph._format_version = data, FORMAT_VERSION
        return graph

    def _neighbors(self, X: Any, k: int) -> tuple[Array, Array]:
        available = count_with_weight(self._data) - (X is None)
        if k > available:
            raise ValueError(
                f"{k} neighbours are needed, but with n_samples = {self.n_samples_fit_} only "
                f"{available} rows can be listed. Lower n_neighbors."
            )
        self._data.rows.require_unchanged_for_query()
        with self._running(verbose=self.verbose) as run:
            if X is None:
                return neighbors_of_rows(self._data, k, run)
            return neighbors_of_queries(self._data, X, k, run)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self._precomputed
        tags.input_tags.allow_nan = self.metric in WITH_GAPS
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_data" in state:
            state["_data"] = self._data.to_state(with_lists=True)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_data" in state:
            self._data = Dataset.from_state(state["_data"])


def _refuse_blocks(X: Any) -> None:
    if is_dask(X):
        raise ValueError(
            "NeighborGraph holds all rows in one process. Pass X.compute(), or give the Dask "
            "collection to the estimator itself."
        )
