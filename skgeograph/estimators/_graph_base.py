"""The bases of the graph estimators: what they keep from a fit, and how they answer for rows.

A fit merges rows into nodes (`_input`), builds their graph (`_affinity`), solves on it, and keeps
the rows and the nodes (`_rows`, `_fitted_graph`) to extend its answer to new rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted

from ..engine.geometry.duplicates import RowIndex
from ..engine.plan import Plan, Step
from ..engine.spectral.eigen import BYTES_PER_ENTRY
from ..kernels import Kernel, LocallyScaled
from ..utils.limits import require_memory
from ..utils.parallel import resolve_threads, single_threaded_blas
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import check_number, compact_csr, refuse_negative
from ._affinity import Affinity
from ._base import KernelEstimator, Run
from ._coarsen import Nodes
from ._dask.inputs import Blocks
from ._dask.rarity import Rarity
from ._dask.sample import Sample, Strata, sample_rows
from ._fitted_graph import FittedGraph
from ._formats import upgrade_graph_state
from ._input import GraphInput, read_input
from ._metrics import read_metric
from ._row_graph import row_graph
from ._rows import TrainingRows
from ._validation import check_X

# Clusters turn on small differences between eigenvectors, so these are held far inside eps.
RESIDUAL_PER_EPS = 0.02
# Nodes for each eigenvector at the least, where close points are merged.
NODES_PER_EIGENVECTOR = 60


class GraphEstimator(KernelEstimator):
    """What the estimators on a graph Laplacian share."""

    gamma: float | None
    n_neighbors: int | None
    metric: str | Callable[..., float]
    # An estimator that was saved in format 1 has no attribute of this name.
    metric_params: dict[str, Any] | None = None
    kernel_: Kernel | LocallyScaled | str
    plan_: Plan
    _training: TrainingRows
    _graph: FittedGraph

    def _sample(self, blocks: Blocks, strata: Strata, run: Run) -> Sample:
        """A sample that favours the regions that a first sample has shown to be rare."""
        first = super()._sample(blocks, strata, run)
        if first.complete:
            return first
        with run.stage("sampling rare regions"):
            metric = read_metric(self.metric, self.metric_params, first.X.shape[1])
            rarity = Rarity.of(first.X, metric, run.rng)
            del first
            compact = self._reads_float32
            return sample_rows(
                blocks, strata, run.rng, allow_nan=True, importance=rarity, compact=compact
            )

    @property
    def _reads_float32(self) -> bool:
        """A neighbour graph does. A kernel's formula needs float64."""
        automatic = isinstance(self.kernel, str) and self.kernel == "auto" and self.gamma is None
        return automatic or isinstance(self.kernel, LocallyScaled)

    def _read_input(self, X: Any, sample_weight: Any, run: Run, min_rows: int = 1) -> GraphInput:
        """Validate rows that are in memory, and merge equal ones."""
        with run.stage("reading the rows"):
            return read_input(self, X, sample_weight, run, min_rows=min_rows, sampled=self._sampled)

    def _store_graph(self, data: GraphInput, affinity: Affinity, **steps: Step | None) -> None:
        """Keep what new rows will need, and record the plan with the `steps` that ran."""
        self._training = data.rows
        self._graph = affinity.fitted
        self.kernel_ = affinity.fitted.kernel
        self.plan_ = affinity.plan(**steps)

    @property
    def _row_metric(self) -> str | None:
        """The name of the metric by which X is read. None for a function, and for given weights."""
        named = isinstance(self.metric, str) and not super()._precomputed
        return str(self.metric) if named else None

    @property
    def _precomputed(self) -> bool:
        return super()._precomputed or self._row_metric == "precomputed"

    @property
    def _n_threads(self) -> int:
        return resolve_threads(self.n_jobs)

    def _on_rows(self, nodes: Nodes, values: Array, extend: Callable[[Points], Array]) -> Array:
        """The nodes' values on the training rows. Rows without a node are treated as new."""
        if nodes.of_row is None:
            return values
        result = values.take(nodes.of_row, axis=0)
        new = nodes.of_row < 0
        if new.any():
            result[new] = extend(self._training.X[new])
        return result

    def _predict_rows(
        self, X: Any, stored: Callable[[Array], Array], extend: Callable[[Points], Array]
    ) -> Array:
        """The answer for each row: looked up if the fit saw the row, and else extended to it.

        `stored` takes the numbers of training rows, and `extend` takes validated rows.
        """
        X = self._validate_queries(X)
        with single_threaded_blas():
            matches = self._match_training_rows(X)
            result = stored(np.maximum(matches, 0))
            new = matches < 0
            if new.any():
                result[new] = extend(X if new.all() else X[new])
        return result

    def _match_training_rows(self, X: Points) -> Array:
        """For each row the training row that it equals, or -1."""
        # The training rows as a whole match themselves, even where two of them are equal.
        if self._training.equals(X):
            return np.arange(X.shape[0])
        return self._cache.get("rows", lambda: RowIndex(self._training.X)).find(X)

    def _validate_queries(self, X: Any) -> Points:
        """Rows for a fitted estimator, dense or sparse as the training rows were."""
        check_is_fitted(self)
        self._require_unchanged_rows()
        X = check_X(self, X, reset=False, metric=self._row_metric)
        if self.kernel_ == "precomputed":
            refuse_negative(X, "With kernel='precomputed', X")
        if sp.issparse(X) != sp.issparse(self._training.X):
            if self._row_metric == "precomputed":
                raise ValueError(
                    "With metric='precomputed', X must be sparse if it was in fit, and dense if it "
                    "was dense, since an entry that is not stored is no zero."
                )
            return X.toarray() if sp.issparse(X) else compact_csr(X)
        return X

    def _require_unchanged_rows(self) -> None:
        """Check every row before the first query, which builds the indexes, and then a sample."""
        rows = self._training
        self._cache.get("rows checked", lambda: rows.require_unchanged(every_row=True))
        rows.require_unchanged(every_row=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self._precomputed
        tags.input_tags.allow_nan = self._row_metric == "nan_euclidean"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_graph" in state:
            state["_training"] = dict(vars(self._training))
            state["_graph"] = self._graph.to_state()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade_graph_state(state))
        if "_graph" in vars(self):
            self._training = TrainingRows(**vars(self)["_training"])
            self._graph = FittedGraph.from_state(vars(self)["_graph"])


class SparsifyingEstimator(GraphEstimator):
    """A graph estimator that can show a sparse graph within `eps` of its own."""

    eps: float

    def _read_eps(self, run: Run) -> float:
        """Validate `eps`, and keep it with a seed, for the sparse graph that is built later."""
        self._eps = check_number("eps", self.eps, 0, 1)
        self._graph_seed = int(run.rng.integers(2**63))
        return self._eps

    def _row_graph(self) -> Sparse:
        """The sparse graph on the training rows."""
        rows = self._training
        rows.require_unchanged(every_row=True)
        run = Run(type(self).__name__, self._graph_seed, self.n_jobs, verbose=False)
        with single_threaded_blas():
            return row_graph(self._graph, rows.X, rows.weights, self._eps, run)


def require_eigenvector_memory(name: str, count: int, n_nodes: int) -> None:
    """Refuse more eigenvectors than fit in memory."""
    needed = BYTES_PER_ENTRY * n_nodes * count
    require_memory(needed, f"{name}={count} on {n_nodes:,} points", f"Lower {name}.")
