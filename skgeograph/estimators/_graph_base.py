"""The bases of the graph estimators: how they read X, what they keep, and how they answer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from ..engine.plan import Plan, Step
from ..graph.blocks.arrays import is_dask
from ..graph.blocks.frames import encoded, header
from ..graph.blocks.reader import hold_rows
from ..graph.blocks.sample import Strata
from ..graph.build import graph_from_state
from ..graph.conversion import WITH_GAPS
from ..graph.dataset import Dataset
from ..graph.metrics import read_kinds, read_metric
from ..graph.nodes import Nodes
from ..graph.presets import AutoKernel, GraphKernel, local_gamma, read_kernel
from ..graph.reading import check_neighbor_kernel, purpose_of
from ..graph.row_graph import row_graph
from ..graph.rows import check_sample_weight
from ..graph.run import Run
from ..graph.weighted import WeightedGraph
from ..kernels import Gaussian, Kernel, LocallyScaled
from ..utils.parallel import single_threaded_blas
from ..utils.stages import stage
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import check_number
from ._base import Estimator
from ._formats import upgrade_graph_state
from ._validation import copy_features, read_dataset, read_queries, read_rows_of
from .neighbor_graph import NeighborGraph

# Clusters turn on small differences between eigenvectors, so these are held far inside eps.
RESIDUAL_PER_EPS = 0.02
# Nodes for each eigenvector at the least, where close points are merged.
NODES_PER_EIGENVECTOR = 60


class GraphEstimator(Estimator):
    """What the estimators on a graph Laplacian share."""

    kernel: Any
    gamma: float | None
    n_neighbors: int | None
    metric: str | Callable[..., float]
    # An estimator that was saved in an earlier format may lack these two attributes.
    metric_params: dict[str, Any] | None = None
    memory: Any = None
    kernel_: Kernel | LocallyScaled | str
    plan_: Plan
    _data: Dataset
    _graph: WeightedGraph

    @property
    def graph_(self) -> NeighborGraph:
        check_is_fitted(self)
        if self._sampled or self._positions is not None:
            raise AttributeError("graph_ needs a fit on rows in memory, and not on Dask's blocks.")
        if self.kernel_ == "precomputed":
            raise AttributeError("graph_ lists neighbours, and kernel='precomputed' seeks none.")
        return NeighborGraph._of(self, self._data)

    def _read_nodes(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        run: Run,
        *,
        strata: Strata = "targets",
        min_rows: int = 1,
    ) -> tuple[Nodes, GraphKernel, Any]:
        """The distinct points of X, the kernel, and the part of y that belongs to the held rows."""
        kinds = read_kinds(self.metric, self.metric_params, header(X)) if is_dask(X) else None
        held = hold_rows(
            X if kinds is None else encoded(X, kinds),
            y,
            sample_weight,
            run.rng,
            strata=strata,
            square=self._precomputed,
            allow_nan=get_tags(self).input_tags.allow_nan,
            compact=self._links_neighbors,
            metric=partial(read_metric, self.metric, self.metric_params, kinds=kinds),
        )
        self._sampled, self._positions = held.blocks is not None, held.positions
        with stage("reading the rows"):
            if isinstance(X, NeighborGraph):
                self._data = self._read_graph(X)
            else:
                self._data = read_dataset(self, held.X, held.weights, min_rows, kinds)
            kernel = read_kernel(self.kernel, self.gamma, self.n_neighbors, self.n_features_in_)
            if self._data.metric.name == "affinity" and kernel != "precomputed":
                if kernel != AutoKernel():
                    raise ValueError(
                        f"X is a network, whose edges are the graph, so kernel={self.kernel!r}, "
                        "gamma and n_neighbors have nothing to set. Leave them at their defaults."
                    )
                kernel = "precomputed"
            if isinstance(X, NeighborGraph) and sample_weight is not None:
                weights = check_sample_weight(sample_weight, len(self._data.rows))
                self._data = self._data.reweighted(weights, purpose_of(kernel))
            nodes = self._data.nodes(purpose_of(kernel))
            if isinstance(kernel, Kernel) or kernel == "rbf":
                self._require_euclidean(nodes)
            if kernel == "rbf":
                kernel = Gaussian(local_gamma(nodes.points, run.n_threads))
            check_neighbor_kernel(nodes, kernel)
        return held.standing_for_all(nodes), kernel, held.y

    def _read_graph(self, graph: NeighborGraph) -> Dataset:
        """The rows of a graph that is passed as X, if the parameters agree with it."""
        data = _fitted(graph)._data
        if self._is_named("kernel", "precomputed"):
            raise ValueError(
                "kernel='precomputed' reads X as weights, but X is a NeighborGraph, which holds "
                "rows and distances. Leave kernel at its default."
            )
        is_default = self._is_named("metric", "euclidean") and not self.metric_params
        if not is_default and not data.has_metric(self.metric, self.metric_params):
            raise ValueError(
                f"metric={self.metric!r} with metric_params={self.metric_params!r} contradicts "
                f"the NeighborGraph, which was fitted with {data.arguments}. Leave both at "
                "their defaults, or fit a graph with this metric."
            )
        data.rows.require_unchanged(every_row=True)
        copy_features(graph, self)
        return data

    def _require_euclidean(self, nodes: Nodes) -> None:
        """Refuse a kernel's formula where it would be evaluated at another distance."""
        if not nodes.space.is_euclidean or nodes.space.metric == "haversine":
            raise ValueError(
                f"kernel={self.kernel!r} with gamma={self.gamma!r} is a formula in Euclidean "
                f"distances or inner products, which metric={self._data.arguments['metric']!r} "
                "does not give. Use kernel='auto', 'nearest_neighbors' or a LocallyScaled, with "
                "gamma=None; or compute the weights yourself, and pass kernel='precomputed'."
            )

    @property
    def _links_neighbors(self) -> bool:
        """Whether the kernel is the automatic one, or another locally scaled one."""
        automatic = self._is_named("kernel", "auto") and self.gamma is None
        return automatic or isinstance(self.kernel, LocallyScaled)

    def _keep(self, graph: WeightedGraph, **steps: Step | None) -> None:
        """Keep what new rows will need, and record the plan with the `steps` that ran."""
        self._graph = graph.without_weights()
        self.kernel_ = graph.kernel
        self.plan_ = graph.plan(**steps)

    def _predict_rows(
        self, X: Any, stored: Callable[[Array], Array], extend: Callable[[Points], Array]
    ) -> Array:
        """The answer for each row: looked up if the fit saw the row, and else extended to it.

        `stored` takes the numbers of training rows, and `extend` takes validated rows.
        """
        X = self._validate_queries(X)
        with single_threaded_blas():
            matches = self._data.rows.match(X)
            result = stored(np.maximum(matches, 0))
            new = matches < 0
            if new.any():
                result[new] = extend(X if new.all() else X[new])
        return result

    def _validate_queries(self, X: Any) -> Points:
        """Rows for a fitted estimator. A `NeighborGraph` stands for its own."""
        check_is_fitted(self)
        if isinstance(X, NeighborGraph):
            return read_rows_of(self, self._data, _fitted(X))
        return read_queries(self, self._data, X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self._precomputed
        tags.input_tags.allow_nan = self.metric in WITH_GAPS and not self._precomputed
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state | {
            name: state[name].to_state() for name in ("_data", "_graph") if name in state
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgrade_graph_state(state)
        super().__setstate__(state)
        if "_data" in state:
            self._data = Dataset.from_state(state["_data"])
        if "_graph" in state:
            self._graph = graph_from_state(state["_graph"])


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
        self._data.rows.require_unchanged(every_row=True)
        with self._running(self._graph_seed) as run:
            return row_graph(self._data, self.kernel_, self._eps, run)


def _fitted(graph: NeighborGraph) -> NeighborGraph:
    if not graph.__sklearn_is_fitted__():
        raise NotFittedError("X is a NeighborGraph that is not fitted yet. Pass graph.fit(X).")
    return graph
